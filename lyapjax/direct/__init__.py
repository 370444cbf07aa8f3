"""Three rough direct methods, which give the indirect method its first guesses."""
