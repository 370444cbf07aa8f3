"""Invariant manifolds of periodic orbits, their Poincaré cuts, and heteroclinic connections."""
