"""What the command line prints. Answers go to standard output, and all else to standard error."""

import json
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from lyapjax.files import summary
from lyapjax.models import names

if TYPE_CHECKING:
    from lyapjax.orbits.orbit import Orbit


def tolerate_encodings() -> None:
    """A terminal that has no Δ should still get its answer."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")


def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _print_rows(rows: summary.Rows) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )


def print_summary(record: names.Record, ends: Sequence[object]) -> None:
    _print_rows(summary.overview(record, ends))
    for rows in (summary.burns(record), summary.alternatives(record)):
        if len(rows) > 1:
            print()
            _print_rows(rows)


def print_orbit(orbit: "Orbit", as_json: bool) -> None:
    facts = {
        **{key: getattr(orbit.label, key) for key in ("family", "point", "branch")},
        "state": orbit.state.tolist(),
        **{key: float(getattr(orbit, key)) for key in (*names.SIZES, "stability_index")},
        "inside_body": orbit.inside_body,
    }
    if as_json:
        print(json.dumps(facts | {"system": vars(orbit.system)}, indent=1))
    else:
        _print_rows([(key, str(value)) for key, value in facts.items() if value is not None])


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log file, a line every ten seconds and one at the end."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console, last = Console(stderr=True), 0.0
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=console, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("Cases", total=None)

        def update(done: int, total: int) -> None:
            nonlocal last
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and (time.monotonic() > last + 10 or done == total):
                last = time.monotonic()
                say(f"{done}/{total} cases")

        yield update
