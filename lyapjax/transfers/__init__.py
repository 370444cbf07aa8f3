"""Optimal transfers: the extremal flow, shooting, and the search for a first guess."""
