"""Missions that are too slow for `tests`, and that share its fixtures and its cache."""

from tests.conftest import craft, earth_moon, halos, lyapunovs, paper, pytest_configure, solved

__all__ = ["craft", "earth_moon", "halos", "lyapunovs", "paper", "pytest_configure", "solved"]
