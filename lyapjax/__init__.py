"""Optimal low-thrust transfers between libration-point orbits, in JAX.

Importing lyapjax turns on JAX's 64-bit floats. Names load on first use, so that the command line
can answer simple questions without waiting for JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from lyapjax.compiling import sources  # noqa: F401  Reads the source before any of it can change.
from lyapjax.compiling.float64 import enable_float64
from lyapjax.compiling.workarounds.flags import tune_cpu
from lyapjax.errors import InputError, LyapjaxError, SolveError

if TYPE_CHECKING:
    from lyapjax.analysis.dispersions import Dispersions, dispersions
    from lyapjax.analysis.missed_thrust import MissedThrust, missed_thrust
    from lyapjax.analysis.replanning import replan
    from lyapjax.analysis.station_keeping import StationKeeping, station_keeping
    from lyapjax.dynamics.bicircular import Bicircular
    from lyapjax.dynamics.ephemeris import Ephemeris
    from lyapjax.dynamics.perturbed import Perturbed
    from lyapjax.dynamics.system import System
    from lyapjax.ends.inertial import InertialState, Trajectory
    from lyapjax.ends.keplerian import Keplerian
    from lyapjax.ends.rendezvous import Rendezvous
    from lyapjax.ends.via import Via
    from lyapjax.files.catalog import Catalog, read_catalog
    from lyapjax.files.loading import load
    from lyapjax.files.runs import run
    from lyapjax.files.trajectories import read_trajectory
    from lyapjax.orbits.correction import refine_orbit
    from lyapjax.orbits.families import Family, family, orbit
    from lyapjax.orbits.manifolds.connections import Connection, connections
    from lyapjax.orbits.manifolds.tubes import Tube, manifold
    from lyapjax.orbits.nearest import correct_orbit
    from lyapjax.orbits.orbit import Orbit
    from lyapjax.orbits.propagation import Arc, Status, propagate
    from lyapjax.orbits.sections import Section
    from lyapjax.propulsion.spacecraft import Spacecraft
    from lyapjax.search.request import Route
    from lyapjax.sweeps.driver import sweep
    from lyapjax.sweeps.table import Sweep, load_sweep
    from lyapjax.transfers.design import front, transfer
    from lyapjax.transfers.front import Front
    from lyapjax.transfers.reference_orbit import ReferenceOrbit, reference_orbit
    from lyapjax.transfers.refine import refine
    from lyapjax.transfers.result import Transfer

__version__ = "0.3.0"

_HOMES = {
    "analysis.dispersions": ("Dispersions", "dispersions"),
    "analysis.missed_thrust": ("MissedThrust", "missed_thrust"),
    "analysis.replanning": ("replan",),
    "analysis.station_keeping": ("StationKeeping", "station_keeping"),
    "transfers.reference_orbit": ("ReferenceOrbit", "reference_orbit"),
    "files.catalog": ("Catalog", "read_catalog"),
    "files.loading": ("load",),
    "files.runs": ("run",),
    "files.trajectories": ("read_trajectory",),
    "orbits.manifolds.connections": ("Connection", "connections"),
    "orbits.manifolds.tubes": ("Tube", "manifold"),
    "dynamics.bicircular": ("Bicircular",),
    "ends.rendezvous": ("Rendezvous",),
    "ends.via": ("Via",),
    "dynamics.ephemeris": ("Ephemeris",),
    "dynamics.perturbed": ("Perturbed",),
    "propulsion.spacecraft": ("Spacecraft",),
    "dynamics.system": ("System",),
    "orbits.propagation": ("Arc", "Status", "propagate"),
    "orbits.sections": ("Section",),
    "orbits.correction": ("refine_orbit",),
    "orbits.nearest": ("correct_orbit",),
    "orbits.families": ("Family", "family", "orbit"),
    "ends.inertial": ("InertialState", "Trajectory"),
    "ends.keplerian": ("Keplerian",),
    "orbits.orbit": ("Orbit",),
    "sweeps.driver": ("sweep",),
    "sweeps.table": ("Sweep", "load_sweep"),
    "transfers.design": ("front", "transfer"),
    "transfers.front": ("Front",),
    "transfers.refine": ("refine",),
    "search.request": ("Route",),
    "transfers.result": ("Transfer",),
}

__all__ = [
    "Arc", "Bicircular", "Catalog", "Connection", "Dispersions", "Ephemeris", "Family", "Front",
    "InertialState", "InputError", "Keplerian", "LyapjaxError", "MissedThrust", "Orbit",
    "Perturbed", "ReferenceOrbit", "Rendezvous", "Route", "Section", "SolveError", "Spacecraft",
    "StationKeeping", "Status", "Sweep", "System", "Trajectory", "Transfer", "Tube", "Via",
    "connections", "correct_orbit", "dispersions", "family", "front", "load", "load_sweep",
    "manifold", "missed_thrust", "orbit", "propagate", "read_catalog", "read_trajectory",
    "reference_orbit", "refine", "refine_orbit", "replan", "run", "station_keeping", "sweep",
    "transfer", "tune_cpu",
]  # fmt: skip

enable_float64()


def __getattr__(name: str) -> object:
    for module, members in _HOMES.items():
        if name in members:
            return getattr(import_module(f"lyapjax.{module}"), name)
    raise AttributeError(f"module 'lyapjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
