"""Invariant manifolds and the connections between them."""
