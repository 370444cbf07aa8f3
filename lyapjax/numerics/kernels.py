"""Compiled functions."""

from collections.abc import Callable
from typing import Any

import jax


def kernel(function: Callable[..., Any], name: str = "") -> Callable[..., Any]:
    return jax.jit(function)
