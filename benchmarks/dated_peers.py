"""Coasts on a date, for lyapjax and its peers. Each function returns the work to be timed.

All feel the Earth to degree 8, the Moon, the Sun and light pressure. The peers have only analytic
series for the Moon and the Sun, which are cheaper and rougher than JPL's ephemeris. So each side's
error is measured against its own coasts at a far tighter tolerance.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

import lyapjax as lj

Work: TypeAlias = Callable[[], np.ndarray]

DAYS, DEGREE, AREA_M2_PER_KG, REFLECTIVITY = 30.0, 8, 0.02, 1.3
_JULIAN_DATE = 2461782.5  # 12 January 2028, TDB.
_EARTH_GM, _MOON_GM, _SUN_GM, _AU_KM = 398600.4415, 4902.8, 1.32712440041e11, 149597870.7


def starts(count: int = 1000) -> np.ndarray:
    """Return states in km and km/s, at the perigee of orbits of about 10,000 by 100,000 km."""
    middle = np.array([10_000.0, 0, 0, 0, 7.516, 3.996])
    return middle + np.random.default_rng(0).normal(size=(count, 6)) * np.repeat([10, 0.002], 3)


def ours(states: np.ndarray, tol: float = 1e-12) -> Work:
    system = lj.System.named("earth-moon")
    sky = lj.Ephemeris(system, f"JD {_JULIAN_DATE} TDB", gravity={"earth": DEGREE})
    craft = lj.Spacecraft(1, 1, 1, area_m2=AREA_M2_PER_KG, reflectivity=REFLECTIVITY)
    time = DAYS * 86400 / system.time_s

    def work() -> np.ndarray:
        arc = lj.propagate(sky, sky.from_inertial(0, states), time, spacecraft=craft, tol=tol)
        return np.asarray(sky.to_inertial(time, arc.state))

    return work


def heyoka(states: np.ndarray, tol: float, width: int = 8) -> Work:
    """heyoka is spared the shadow, the precession, and all but the largest terms of its series."""
    import heyoka as hy

    names = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    r, days = np.array(names[:3]), _JULIAN_DATE - 2451545 + hy.time / 86400
    moon = np.array(hy.model.elp2000_cartesian_fk5(days / 36525, thresh=1e-3))
    sun = -_AU_KM * np.array(hy.model.vsop2013_cartesian_icrf(3, days / 365250, thresh=1e-3)[:3])
    angle = 2 * np.pi * (0.779057273264 + 1.00273781191135448 * days)
    cos, sin = hy.cos(angle), hy.sin(angle)
    fixed = [cos * r[0] + sin * r[1], cos * r[1] - sin * r[0], r[2]]
    a = hy.model.egm2008_acc(fixed, DEGREE, DEGREE, mu=_EARTH_GM, a=6378.1363)

    def toward(place: np.ndarray) -> np.ndarray:
        return place * hy.sum(list(place * place)) ** -1.5

    light = 4.54e-9 * REFLECTIVITY * AREA_M2_PER_KG * _AU_KM**2
    pull = np.array([cos * a[0] - sin * a[1], sin * a[0] + cos * a[1], a[2]])
    pull += _MOON_GM * (toward(moon - r) - toward(moon))
    pull += (_SUN_GM - light) * toward(sun - r) - _SUN_GM * toward(sun)
    system = list(zip(names, [*names[3:], *pull], strict=True))
    taylor = hy.taylor_adaptive_batch(
        system, np.ones((6, width)), tol=tol, compact_mode=True, fast_math=True
    )

    def work() -> np.ndarray:
        ends = []
        for batch in states.reshape(-1, width, 6):
            taylor.set_time(0.0)
            taylor.state[:] = batch.T
            taylor.propagate_until(DAYS * 86400)
            ends.append(taylor.state.T.copy())
        return np.concatenate(ends)

    return work


def brahe(states: np.ndarray, tol: float) -> Work:
    """brahe is spared the precession, and has its Runge-Kutta-Nyström method of order 12."""
    import brahe as bh

    bh.set_global_eop_provider(bh.StaticEOPProvider.from_zero())
    epoch, value = bh.Epoch.from_jd(_JULIAN_DATE, bh.TimeSystem.TT), bh.ParameterSource.value
    forces = bh.ForceModelConfig(
        gravity=bh.GravityConfiguration.spherical_harmonic(DEGREE, DEGREE),
        srp=bh.SolarRadiationPressureConfiguration(
            value(AREA_M2_PER_KG), value(REFLECTIVITY), bh.EclipseModel.CONICAL
        ),
        third_body=[
            bh.ThirdBodyConfiguration(body, bh.EphemerisSource.LowPrecision)
            for body in (bh.ThirdBody.MOON, bh.ThirdBody.SUN)
        ],
        mass=value(1.0),
        frame_transform=bh.FrameTransformationModel.EARTH_ROTATION_ONLY,
    )
    method = bh.NumericalPropagationConfig.with_method(bh.IntegrationMethod.RKN1210)
    method = method.with_rel_tol(tol).with_abs_tol(1e4 * tol).with_max_step(86400.0)

    def end(state: np.ndarray) -> np.ndarray:
        coast = bh.NumericalOrbitPropagator(epoch, 1000 * state, method, forces)
        coast.set_trajectory_mode(bh.TrajectoryMode.DISABLED)
        coast.propagate_to(epoch + DAYS * 86400)
        return coast.current_state() / 1000

    return lambda: np.array([end(state) for state in states])
