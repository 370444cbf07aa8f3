"""What happens along a result, as rows of text: its timeline, its legs, burns and eclipses."""

from lyapjax.dynamics.epochs import Epoch, for_people
from lyapjax.dynamics.names import SECONDS_A_DAY, Record, duration, the_body
from lyapjax.files.summary import Rows, time_days, time_in_words

_MOST_BURNS = 20  # For a leg with more burns, the timeline has only the first and the last.


def _named(key: str) -> str:
    return key.replace(".", " ") if "." in key else f"the {key}"


def _burn_events(record: Record, burns: list[Record]) -> list[tuple[float, str]]:
    def in_words(burn: Record) -> str:
        size, length = burn["delta_v_m_s"], duration(burn["length_days"] * SECONDS_A_DAY)
        is_impulse = "impulses" in record
        return f"Impulse of {size:.5g} m/s" if is_impulse else f"Burn of {size:.5g} m/s in {length}"

    if len(burns) <= _MOST_BURNS:
        return [(burn["start_days"], in_words(burn)) for burn in burns]
    first, last = burns[0]["start_days"], burns[-1]["start_days"]
    return [(first, f"The first of {len(burns)} burns"), (last, "The last of those burns")]


def timeline(record: Record) -> Rows:
    """Return the ends, the burns and the touches of an altitude limit, in order of time."""
    events, burns = list[tuple[float, str]](), [*record.get("burn_table", ())]
    for leg in record["legs"]:
        own, left = [], leg["delta_v_m_s"]
        while burns and left > burns[0]["delta_v_m_s"] / 2:
            left -= burns[0]["delta_v_m_s"]
            own.append(burns.pop(0))
        inner = _burn_events(record, own) + [
            (day, f"Pass of {the_body(record['system'], touch['body'])} at the altitude limit")
            for touch in record["touches"]
            if leg["start_days"] < (day := touch["t"] * time_days(record)) <= leg["stop_days"]
        ]
        events += [(leg["start_days"], f"Leave {_named(leg['from'])}"), *sorted(inner)]
        events.append((leg["stop_days"], f"Reach {_named(leg['to'])}"))
    if "inertial" not in record:
        return [("Day", "Event"), *((f"{day:.4f}", text) for day, text in events)]
    epoch = record["inertial"]["epoch_tdb_s"]
    dated = ((f"{day:.4f}", for_people(Epoch(epoch, day * SECONDS_A_DAY)), x) for day, x in events)
    return [("Day", "Date", "Event"), *dated]


def legs(record: Record) -> Rows:
    """Return the Δv budget by leg, and its total if there are several."""
    rows = [
        (
            f"{_named(x['from'])} to {_named(x['to'])}".capitalize(),
            x["start_days"],
            x["stop_days"],
            x["delta_v_m_s"],
            x["fuel_kg"],
        )
        for x in record["legs"]
    ]
    total = "Total", 0.0, record["time_of_flight_days"], record["delta_v_m_s"], record["fuel_kg"]
    texts = (
        (name, *(f"{x:.6g}" for x in own)) for name, *own in [*rows, *[total] * (len(rows) > 1)]
    )
    return [("Leg", "Start, day", "End, day", "Δv, m/s", "Fuel, kg"), *texts]


def burns(record: Record) -> Rows:
    dated = ["Date"] * ("dates" in record)
    if "impulses" in record:
        rows = (
            (
                str(k),
                *[x.get("date", "")] * len(dated),
                f"{x['start_days']:.5f}",
                f"{x['delta_v_m_s']:.6g}",
                f"{x['fuel_kg']:.5g}",
            )
            for k, x in enumerate(record["burn_table"], 1)
        )
        return [("Impulse", *dated, "Day", "Δv, m/s", "Fuel, kg"), *rows]
    return [("Burn", *dated, "Start, day", "End, day", "Length", "Δv, m/s", "Fuel, kg")] + [
        (
            str(k),
            *[x.get("date", "")] * len(dated),
            f"{x['start_days']:.5f}",
            f"{x['start_days'] + x['length_days']:.5f}",
            duration(x["length_days"] * SECONDS_A_DAY),
            f"{x['delta_v_m_s']:.5g}",
            f"{x['fuel_kg']:.5g}",
        )
        for k, x in enumerate(record.get("burn_table", []), 1)
    ]


def eclipses(record: Record) -> Rows:
    days = time_days(record)
    return [("Eclipse by the", "Kind", "Start", "Day", "Length")] + [
        (
            x["body"].title(),
            x["kind"],
            x["date"],
            f"{x['start'] * days:.4f}",
            time_in_words(record, x["stop"] - x["start"]),
        )
        for x in record.get("eclipses", [])
    ]
