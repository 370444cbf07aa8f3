"""Hermite collocation of many Cartesian paths at once, by nonlinear least squares."""
