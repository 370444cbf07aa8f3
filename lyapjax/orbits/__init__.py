"""Coasts, periodic orbits with their families, and invariant manifolds."""
