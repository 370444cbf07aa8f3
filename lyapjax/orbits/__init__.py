"""Coasting trajectories, periodic orbits and their families."""
