"""What the analyses of a result mean, in plain words, for the terminal and for the report."""

from typing import NamedTuple

from lyapjax.dynamics.names import Record
from lyapjax.files.summary import Rows

# With fewer samples, even the worst one does not bound the 99th percentile at 95% confidence.
_FEWEST_FOR_BOUND = 368
_MOST_LISTED = 12


class Section(NamedTuple):
    """The `question` that an analysis answers, its `answer` in sentences, and its main figures."""

    title: str
    question: str
    answer: str
    rows: Rows


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + ", …" * (len(items) > _MOST_LISTED)


def _missed_thrust(own: Record, record: Record) -> Section:
    keys, margin, lost = own["keys"], own["fuel_margin_kg"], own["unrecovered_days"]
    late = f"up to {keys['late_days']:g} days late" if keys["late_days"] else "on time"
    question = (
        f"What if the engine is off for {keys['outage_days']:g} days, with no warning? An outage "
        f"was tried every {keys['every_days']:g} days. The flight must still arrive {late}."
    )
    rows, answer = [("Outages recovered", f"{own['recovered']} of {own['outages']}")], []
    if margin is not None:
        share = f" ({margin / record['fuel_kg']:.0%} of the plan's)" if record["fuel_kg"] else ""
        which = "that can be recovered" if lost else "that was tried"
        answer.append(f"A margin of {margin:.3g} kg of fuel{share} covers every outage {which}.")
        rows.append(("Fuel margin", f"{margin:.4g} kg"))
    if margin:
        answer.append(f"The worst one starts on day {own['worst_start_days']:g}.")
        rows.append(("Worst moment", f"day {own['worst_start_days']:g}"))
    if own["latest_days"]:
        rows.append(("Latest arrival", f"{own['latest_days']:.3g} days late"))
    if lost:
        days = _listed([f"{day:g}" for day in lost])
        answer.append(
            f"Of {own['outages']} outages, {len(lost)} {'were' if lost[1:] else 'was'} "
            "not recovered: no time was left, or a new search failed too. "
            "A later arrival, or a forced coast at the end of the plan, may mend that."
        )
        rows.append(("Not recovered", f"those that start on day {days}"))
    return Section("Missed thrust", question, " ".join(answer), rows)


def _errors(errors: Record) -> str:
    words = {
        "position_km": "{:g} km in position",
        "velocity_m_s": "{:g} m/s in velocity",
        "thrust_percent": "{:g}% in thrust",
        "pointing_deg": "{:g}° in pointing",
    }
    listed = [words[key].format(size) for key, size in errors.items() if size]
    return f"errors (one standard deviation) of {', '.join(listed)}" if listed else "no errors"


def _statistics(name: str, own: Record, unit: str, count: int) -> Rows:
    """Return rows for the mean and for the 99th percentile of one figure."""
    if own["mean"] is None:
        return []
    within = "" if own["mean_within"] is None else f" ± {own['mean_within']:.2g}"
    low, middle, high = (own[f"percentile_99{key}"] for key in ("_from", "", "_to"))
    if middle is None:
        tail = "not known, as over 1% of the samples failed"
    elif high is None:
        cause = (
            f"{_FEWEST_FOR_BOUND} samples are needed"
            if count < _FEWEST_FOR_BOUND
            else "too many failed"
        )
        tail = f"about {middle:.4g} {unit}; for an upper bound, {cause}"
    else:
        tail = f"{middle:.4g} {unit}; from {low:.4g} to {high:.4g} with 95% confidence"
    return [
        (f"{name}, mean", f"{own['mean']:.4g}{within} {unit}"),
        (f"{name}, 99th percentile", tail),
    ]


def _failures(own: Record, flag: str, words: str) -> tuple[str, Rows]:
    """Return a sentence on the samples that failed, and rows that count them."""
    rows, failed = (
        [(f"Samples {flag}", f"{own[flag]} of {own['samples']}")],
        own["samples"] - own[flag],
    )
    if not failed:
        return "", rows
    days = _listed([f"{one['samples']} on day {one['days']:.4g}" for one in own["failures"]])
    sentence = f" {failed} of the {own['samples']} {words}, and count as the worst in a percentile."
    return sentence, [*rows, ("Failures", days)]


def _budget(own: Record, unit: str, noun: str) -> str:
    if own["mean"] is None:
        return "No sample succeeded."
    mean = f"On average it takes {own['mean']:.4g} {unit} of {noun}"
    top = own["percentile_99"]
    return f"{mean}." if top is None else f"{mean}, and 99 flights in 100 need at most {top:.4g}."


def _dispersions(own: Record, record: Record) -> Section:
    keys, count = own["keys"], own["samples"]
    question = (
        f"How much fuel will the real flight need? It was flown {count} times with "
        f"{_errors(keys['errors'])}, and planned anew every {keys['every_days']:g} days."
    )
    failures, rows = _failures(own, "converged", "could not be planned anew or hit a body")
    answer = f"{_budget(own['fuel_kg'], 'kg', 'fuel')} The plan has {record['fuel_kg']:.4g} kg."
    if (miss := own["miss_km"]["mean"]) is not None:
        answer += f" A flight misses its aim by {miss:.3g} km on average."
    figures = (
        ("Fuel", "fuel_kg", "kg"),
        ("Δv", "delta_v_m_s", "m/s"),
        ("Miss in position", "miss_km", "km"),
        ("Miss in velocity", "miss_m_s", "m/s"),
    )
    tables = (_statistics(name, own[key], unit, count) for name, key, unit in figures)
    return Section(
        "Dispersions", question, answer + failures, [*rows, *(x for own in tables for x in own)]
    )


def _station_keeping(own: Record, record: Record) -> Section:
    keys, cost = own["keys"], own["delta_v_m_s_per_year"]
    question = (
        f"What does it cost to stay on this orbit? It was flown {own['samples']} times with "
        f"{_errors(keys['errors'])}, and a small burn every {keys['every_days']:g} days."
    )
    failures, rows = _failures(own, "kept", "drifted off the orbit")
    law = "Law", "a discrete linear-quadratic regulator about the reference orbit"
    figures = _statistics("Δv", cost, "m/s a year", own["samples"])
    answer = _budget(cost, "m/s a year", "Δv") + failures
    return Section("Station-keeping", question, answer, [*rows, *figures, law])


def sections(record: Record) -> dict[str, Section]:
    """Return the section of each analysis in a result's record, by its name."""
    words = {
        "missed_thrust": _missed_thrust,
        "dispersions": _dispersions,
        "station_keeping": _station_keeping,
    }
    return {name: words[name](own, record) for name, own in record.get("analysis", {}).items()}
