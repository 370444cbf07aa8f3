"""Missions that are too slow for `tests`, and that share its fixtures and its cache."""

from tests.conftest import (
    craft,
    earth_moon,
    halos,
    in_an_empty_folder,
    lyapunovs,
    paper,
    pytest_configure,
    solved,
)

__all__ = [
    "craft",
    "earth_moon",
    "halos",
    "in_an_empty_folder",
    "lyapunovs",
    "paper",
    "pytest_configure",
    "solved",
]
