"""The GMAT script that flies a dated result under the same forces. This does not import JAX."""

import textwrap
from pathlib import PureWindowsPath

import numpy as np

from lyapjax import __version__
from lyapjax.dynamics.names import AU_KM, REFLECTIVITY, SECONDS_A_DAY, Record
from lyapjax.dynamics.planetary import RADII_KM
from lyapjax.files.conventions import as_name

THRUST_FILE = "flight.thrust"
FIELD_FILES = {"earth": "earth-gravity.cof", "moon": "moon-gravity.cof"}  # For a user's fields.

_GMAT_FIELDS = {"earth": "EGM96low.cof", "moon": "grgm900c.cof"}
_ELEMENTS = ("X", "Y", "Z", "VX", "VY", "VZ")
_TIME, _STATE, _MASS = 0, slice(1, 7), 7  # Columns of flight.csv.
_MOST_LEGS = 100
_J2000_DAY = 21545.0  # As GMAT's modified Julian date, which counts from 1941-01-05T12:00.
_FIRST_DAY, _LAST_DAY = 6116.0, 58127.5  # GMAT refuses dates outside these.


def _comment(text: str) -> list[str]:
    return textwrap.wrap(text, 100, initial_indent="% ", subsequent_indent="% ")


def _body(name: str) -> str:
    return "Luna" if name == "moon" else name.title()


def _listed(names: list[str]) -> str:
    """Return names as a list in GMAT's syntax, continued over as many lines as it needs."""
    return "{" + " ...\n    ".join(textwrap.wrap(", ".join(names), 64)) + "}"


def _spacecraft(craft: Record, flight: np.ndarray, day: float) -> list[str]:
    first, last = flight[0].tolist(), flight[-1].tolist()
    lines = [
        "Create Spacecraft Sat;",
        "Sat.DateFormat = TAIModJulian;",
        f"Sat.Epoch = '{day:.12f}';",
        "Sat.CoordinateSystem = EarthMJ2000Eq;",
        "Sat.DisplayStateType = Cartesian;",
        *(f"Sat.{key} = {x!r};" for key, x in zip(_ELEMENTS, first[_STATE], strict=True)),
        f"Sat.DryMass = {last[_MASS]!r};",
        "Sat.Tanks = {Tank};",
    ]
    if "area_m2" in craft:
        area, reflectivity = craft["area_m2"], craft.get("reflectivity", REFLECTIVITY)
        lines += [f"Sat.SRPArea = {area};", f"Sat.Cr = {reflectivity};"]
    fuel = max(first[_MASS] - last[_MASS], 0.0)
    return [
        *lines,
        "",
        "% The tank holds just the fuel that the flight uses.",
        "Create ChemicalTank Tank;",
        "Tank.AllowNegativeFuelMass = true;",
        f"Tank.Volume = {1 + fuel / 1000:.0f};",
        f"Tank.FuelMass = {fuel!r};",
    ]


def _solar_system(model: Record) -> list[str]:
    kernel = as_name(PureWindowsPath(model["kernel"] or "de440.bsp").name, 60)
    return [
        *_comment(
            f"The design used {kernel}, and DE424 is the latest that comes with GMAT. GMAT takes "
            "its axes for those of EarthMJ2000Eq, so the ICRF states need no turn. For the closest "
            "match, set EphemerisSource to 'SPICE' and SPKFilename to the design's file. Then give "
            "and compare Sat's states in EarthICRF, since GMAT does turn an SPK file's axes."
        ),
        "SolarSystem.EphemerisSource = 'DE424';",
        *(f"{_body(body)}.Mu = {gm!r};" for body, gm in model["gm_km3_s2"].items()),
    ]


def _forces(model: Record, craft: Record) -> list[str]:
    fields = model.get("gravity", {})
    bodies = ["earth", "moon", "sun", *model.get("planets", [])]
    lines = [
        "Create ForceModel Forces;",
        "Forces.CentralBody = Earth;",
        f"Forces.PrimaryBodies = {_listed([_body(one) for one in bodies if one in fields])};",
        f"Forces.PointMasses = {_listed([_body(one) for one in bodies if one not in fields])};",
        "Forces.ErrorControl = RSSStep;",
    ]
    for body, field in fields.items():
        key, is_own = f"Forces.GravityField.{_body(body)}", isinstance(field, dict)
        degree = field["degree"] if is_own else field
        if not is_own:
            lines.append(f"% GMAT takes the GM of {_body(body)} from this file, and not from Mu.")
        lines += [
            f"{key}.PotentialFile = '{(FIELD_FILES if is_own else _GMAT_FIELDS)[body]}';",
            f"{key}.Degree = {degree};",
            f"{key}.Order = {degree};",
            f"{key}.TideModel = 'None';",
        ]
    if "area_m2" in craft:
        lines += [
            "Forces.SRP = On;",
            "Forces.SRP.SRPModel = Spherical;",
            "Forces.SRP.Flux = 1361;",
            f"Forces.SRP.Nominal_Sun = {AU_KM};",
            "Forces.SRP.ExtraShadowBodies = {Luna};",
            *(f"{_body(body)}.EquatorialRadius = {km};" for body, km in RADII_KM.items()),
        ]
    return [
        *lines,
        "",
        "% RungeKutta89 would sample the thrust beyond the end of a burn.",
        "Create Propagator Prop;",
        "Prop.FM = Forces;",
        "Prop.Type = PrinceDormand78;",
        "Prop.Accuracy = 1e-12;",
        "Prop.MinStep = 0;",
        "Prop.MaxStep = 2700;",
    ]


def _thrust(burns: list[str]) -> list[str]:
    return [
        *(f"Create ThrustSegment {burn};\n{burn}.MassSource = {{Tank}};" for burn in burns),
        "Create ThrustHistoryFile History;",
        f"History.FileName = '{THRUST_FILE}';",
        f"History.AddThrustSegment = {_listed(burns)};",
    ]


def _impulse(craft: Record) -> list[str]:
    return [
        "Create ImpulsiveBurn Kick;",
        "Kick.CoordinateSystem = EarthMJ2000Eq;",
        "Kick.DecrementMass = true;",
        "Kick.Tank = {Tank};",
        f"Kick.Isp = {craft['isp_s']!r};",
        f"Kick.GravitationalAccel = {craft['g0']!r};",
    ]


def _legs(flight: np.ndarray, has_impulses: bool) -> list[list[float]]:
    """Return the seconds and the final state of each leg. A leg ends on a row, about once a day.

    An impulse is a leg of no length, and each row then ends with its change of velocity.
    """
    times = flight[:, _TIME]
    span = max(SECONDS_A_DAY, times[-1] / _MOST_LEGS)
    marks = np.searchsorted(
        times, np.append(np.arange(span, times[-1] - span / 2, span), times[-1])
    )
    kicked = np.flatnonzero(np.diff(times) == 0) if has_impulses else np.zeros(0, int)
    rows = flight[np.unique([0, *marks, *kicked, *kicked + 1])]
    changes = np.diff(rows, axis=0)
    kicks = [changes[:, 4:7] * (changes[:, :1] == 0)] * has_impulses
    return np.column_stack([changes[:, _TIME], rows[1:, _STATE], *kicks]).tolist()


def _flying(has_impulses: bool) -> list[str]:
    propagate = "Propagate Prop(Sat) {Sat.ElapsedSecs = Seconds};"
    if not has_impulses:
        return [f"    {propagate}"]
    kick = (f"        Kick.Element{k} = Plan(Leg, {7 + k});" for k in (1, 2, 3))
    return [
        "    If Seconds > 0;",
        f"        {propagate}",
        "    Else;",
        *kick,
        "        Maneuver Kick(Sat);",
        "    EndIf;",
    ]


def _sequence(flight: np.ndarray, has_burns: bool, has_impulses: bool) -> list[str]:
    """Return the commands that fly each leg and report its miss, and then report the arrival."""
    plan = _legs(flight, has_impulses)
    misses = [f"(Sat.{key} - Plan(Leg, {k}))^2" for k, key in enumerate(_ELEMENTS, 2)]
    arrival = {f"Sat.{key}": flight[-1, k] for k, key in enumerate((*_ELEMENTS, "TotalMass"), 1)}
    return [
        "Create ReportFile Misses Arrival;",
        "Misses.Filename = 'flight-misses.txt';",
        "Arrival.Filename = 'flight-arrival.txt';",
        "Create Variable Leg Before Seconds MissKm MissMetresPerSec;",
        "",
        "% Each row has a leg's length in seconds, and the state that lyapjax has at its end.",
        *["% A leg of no length is an impulse, whose vector in km/s ends the row."] * has_impulses,
        f"Create Array Plan[{len(plan)}, {len(plan[0])}];",
        *(
            f"Plan({leg}, {k}) = {x!r};"
            for leg, row in enumerate(plan, 1)
            for k, x in enumerate(row, 1)
        ),
        "",
        "BeginMissionSequence;",
        *(["BeginFileThrust History(Sat);"] if has_burns else []),
        f"For Leg = 1:{len(plan)};",
        "    If Restart == 1 & Leg > 1;",
        *(f"        Sat.{key} = Plan(Before, {k});" for k, key in enumerate(_ELEMENTS, 2)),
        "    EndIf;",
        "    Seconds = Plan(Leg, 1);",
        *_flying(has_impulses),
        f"    MissKm = sqrt({' + '.join(misses[:3])});",
        f"    MissMetresPerSec = 1000 * sqrt({' + '.join(misses[3:])});",
        "    Report Misses Sat.UTCGregorian MissKm MissMetresPerSec Sat.TotalMass;",
        "    Before = Leg;",
        "EndFor;",
        *(["EndFileThrust History(Sat);"] if has_burns else []),
        "",
        "% At the arrival lyapjax has, in km, km/s and kg:",
        *(f"%   {key} = {x}" for key, x in arrival.items()),
        f"Report Arrival Sat.UTCGregorian {' '.join(arrival)};",
    ]


def script_lines(
    name: str, record: Record, flight: np.ndarray, tai: float, burns: list[str]
) -> list[str]:
    """Return the script for a flight that departs `tai` seconds past J2000 by TAI's clock.

    `burns` names the segments of the thrust history file.
    """
    model, craft, day = record["model"], record["spacecraft"], _J2000_DAY + tai / SECONDS_A_DAY
    notes = [
        f"{as_name(name, 80)}: designed by lyapjax {__version__}, for GMAT R2026a.",
        "The reports go to GMAT's output folder. flight-misses.txt has the distance from lyapjax's "
        "path at the end of each leg, and flight-arrival.txt has the final state and mass.",
    ]
    if "force" in model:
        notes.append("WARNING: the design also had a user's Python force, which GMAT cannot have.")
    if day < _FIRST_DAY or day + flight[-1, _TIME] / SECONDS_A_DAY > _LAST_DAY:
        notes.append("WARNING: GMAT takes only dates from 4 Oct 1957 to 28 Feb 2100.")
    restart = _comment(
        "Nothing steers this flight, so a small difference grows on an unstable path or over many "
        "revolutions. Set Restart to 1 to start each leg from lyapjax's state, which shows how "
        "well the forces agree."
    )
    sections = [
        [line for note in notes for line in _comment(note)],
        [*restart, "Create Variable Restart;", "Restart = 0;"],
        _solar_system(model),
        _spacecraft(craft, flight, day),
        _forces(model, craft),
        *([_thrust(burns)] if burns else []),
        *([_impulse(craft)] if "impulses" in record else []),
        _sequence(flight, bool(burns), "impulses" in record),
    ]
    return [line for section in sections for line in (*section, "")][:-1]
