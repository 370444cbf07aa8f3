"""What the command line prints. Answers go to standard output, and all else to standard error."""

import codecs
import json
import logging
import sys
import textwrap
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from lyapjax.dynamics import names
from lyapjax.files import analysis_words, events, summary
from lyapjax.orbits import labels

if TYPE_CHECKING:
    from rich.progress import Progress

    from lyapjax.orbits.orbit import Orbit
    from lyapjax.transfers.reference_orbit import ReferenceOrbit
    from lyapjax.transfers.result import Transfer

_MOST_ROWS = 45  # Of a table in the terminal. A front has fewer points.
_SPELLINGS = {
    "Δ": "delta-", "∂": "d", "μ": "mu", "π": "pi", "−": "-", "±": "+/-", "×": "x", "·": "*",
    "¹": "1", "…": "...", "²": "^2", "³": "^3", "∫": "integral of ", "°": " deg", "’": "'",
}  # fmt: skip


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    unknown = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(character, "?") for character in unknown), error.end


def tolerate_encodings() -> None:
    """Make the output streams spell out the symbols, such as Δ, that their encoding lacks."""
    codecs.register_error("lyapjax", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="lyapjax")


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def print_rows(rows: summary.Rows) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )


def _print_tables(*tables: summary.Rows) -> None:
    for rows in tables:
        if len(rows) > 1:
            print()
            print_rows(rows[: 1 + _MOST_ROWS])
        if len(rows) > 1 + _MOST_ROWS:
            print(f"… and {len(rows) - 1 - _MOST_ROWS} more, in report.html")


def print_summary(best: "Transfer | ReferenceOrbit", record: names.Record) -> None:
    from lyapjax.transfers.reference_orbit import ReferenceOrbit

    if isinstance(best, ReferenceOrbit):
        print_rows(summary.orbit_overview(record, str(best._end)))
        _print_tables(events.eclipses(record))
    else:
        print_rows(summary.overview(record, [*best._named_ends.values()]))
        front = best.front and summary.front(best.front.table(), record)
        legs = events.legs(record) if "via" in record else ()
        _print_tables(legs, events.burns(record), events.eclipses(record))
        _print_tables(front or summary.alternatives(record))
    for section in analysis_words.sections(record).values():
        print(f"\n{textwrap.fill(f'{section.title}. {section.answer}', 100)}")
        print_rows(section.rows)


def print_orbit(orbit: "Orbit", as_json: bool) -> None:
    facts = {
        **{key: getattr(orbit.label, key) for key in ("family", "point", "branch")},
        "state": orbit.state.tolist(),
        **{key: float(getattr(orbit, key)) for key in (*labels.SIZES, "stability_index")},
        "inside_body": orbit.inside_body,
    }
    if as_json:
        print(json.dumps(facts | {"system": vars(orbit.system)}, indent=1))
    else:
        print_rows([(key, str(value)) for key, value in facts.items() if value is not None])


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show the log's records that have a `progress` as a bar. Off a terminal, print only a few."""
    log, last = logging.getLogger("lyapjax"), time.monotonic()
    with _bar() as bar:
        task = bar.add_task("", visible=False)

        def is_printed(record: logging.LogRecord) -> bool:
            nonlocal last
            if not hasattr(record, "progress"):
                bar.stop()
                return True
            done, total = record.progress
            if not bar.disable:
                bar.start()
                text = record.getMessage()
                bar.update(task, completed=done, total=total, description=text, visible=True)
            elif time.monotonic() > last + 2 or done == total:
                last = time.monotonic()
                return True
            return False

        log.addFilter(is_printed)
        try:
            yield
        finally:
            log.removeFilter(is_printed)


def _bar() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console, columns = (
        Console(stderr=True),
        (TextColumn("{task.description}", markup=False), BarColumn()),
    )
    is_off = not console.is_terminal
    return Progress(
        *columns, console=console, transient=True, redirect_stdout=False, disable=is_off
    )
