"""Coasts, periodic orbits and their families; `End`, and one file for each kind."""
