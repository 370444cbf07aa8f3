"""Figures. Each function accepts and returns matplotlib axes."""
