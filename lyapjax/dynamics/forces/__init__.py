"""What acts on a spacecraft besides point masses and its engine, one force to a file."""
