"""Grids of missions, on one machine or a cluster."""
