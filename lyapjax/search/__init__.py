"""Many transfers, roughly: first guesses, their ranking, and the paper's staged method."""
