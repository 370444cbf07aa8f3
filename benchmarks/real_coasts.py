"""Coasts of CAPSTONE and Artemis I under more and more forces, beside where they really flew."""

from typing import NamedTuple

import numpy as np

import lyapjax as lj
from lyapjax.dynamics.epochs import epoch_of

# States about the Moon on ICRF axes, in km and km/s, from JPL's Horizons.
CAPSTONE = {
    "2023-03-01T00:00 TDB": [
        *(-1.402011259977861e4, 4.024696708925668e4, -4.996668907537949e4),
        *(5.201177298757925e-2, 7.385192463128488e-2, -1.177596557968113e-1),
    ],
    "2023-03-01T12:00 TDB": [-1.151070592886474e4, 4.285952510674176e4, -5.388870776143605e4],
    "2023-03-05T03:00 TDB": [
        *(6.875277830962604e3, 2.126433249691980e4, -1.194097292601744e4),
        *(-5.562704201650880e-3, -3.410229377838666e-1, 4.027769186386114e-1),
    ],
    "2023-03-07T03:00 TDB": [-1.647925890521037e4, 1.634282072660778e4, -5.177828646548763e4],
}
# The same about the Earth, from NASA's ephemeris of the flight.
ARTEMIS = {
    "2022-11-28T00:02:12": [
        *(249044.832916339, -307874.859889841, -176285.306589754),
        *(0.70448844168637, 0.31755298820420, 0.11456291300767),
    ],
    "2022-11-29T00:04:34": [302379.025, -273078.613, -162054.625],
}
HARMONICS, PLANETS = {"earth": 8, "moon": 20}, ["venus", "mars", "jupiter", "saturn"]


class Coast(NamedTuple):
    """Two dates with their states. The area over the mass is a round guess, and is not fitted."""

    rows: list[tuple[str, list[float]]]
    center: str
    m2_per_kg: float


COASTS = {
    "CAPSTONE, 12 hours near apolune": Coast([*CAPSTONE.items()][:2], "moon", 0.015),
    "CAPSTONE, two days through a perilune": Coast([*CAPSTONE.items()][2:], "moon", 0.015),
    "Artemis I, a day beyond the Moon": Coast([*ARTEMIS.items()], "earth", 0.002),
}


def miss_km(coast: Coast, count: int) -> float:
    """Return the miss with the first `count` of the harmonics, the planets and light pressure."""
    system, ((start, first), (stop, last)) = lj.System.named("earth-moon"), coast.rows
    forces = dict([("gravity", HARMONICS), ("planets", PLANETS)][:count])
    sky = lj.Ephemeris(system, start, **forces)
    craft = lj.Spacecraft(1, 1, 1, area_m2=coast.m2_per_kg if count > 2 else None)
    time = (sum(epoch_of(stop)) - sum(sky.date())) / system.time_s
    centres = sky.pulsating.moon_and_sun(np.array([0, time]))[0] * (coast.center == "moon")
    end = lj.propagate(sky, sky.from_inertial(0, centres[0] + first), time, spacecraft=craft)
    return float(
        np.linalg.norm((sky.to_inertial(time, end.state) - centres[1])[:3] - np.array(last))
    )


if __name__ == "__main__":
    print("| Miss, km | Point masses | With harmonics | And planets | And light pressure |")
    for name, coast in COASTS.items():
        print(f"| {name} | {' | '.join(f'{miss_km(coast, count):.3g}' for count in range(4))} |")
