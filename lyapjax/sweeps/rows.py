"""sweep.csv: the rows so far, as lyapjax writes them and as a spreadsheet saves them again."""

import csv
import io
import logging
import os
import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple, TypeAlias

from lyapjax.dynamics import names
from lyapjax.dynamics.epochs import Epoch, epoch_of, for_people
from lyapjax.errors import InputError
from lyapjax.files.delimited import Row
from lyapjax.files.writing import csv_bytes, write_files
from lyapjax.sweeps.grid import Grid
from lyapjax.text import as_number, read_text

Cells: TypeAlias = Sequence[str | float]  # The swept values of a case, and then its `COLUMNS`.

TABLE = "sweep.csv"
FIGURES = ("cost", "fuel_kg", "delta_v_m_s", "days", "residual")
COLUMNS = ("status", *FIGURES, "found_by", "reason", "case")
DATES = ("departure_date", "arrival_date")
# If the date is free, a row's reason starts with these words and the delay that was chosen.
_CHOSEN_DELAY = "Chose model.delay_days"
_BLANKS = ("", "nan", "na", "#n/a")

_log = logging.getLogger("lyapjax")


class Saved(NamedTuple):
    """The rows by case number, and the cells of each under the `headings` that a user has added."""

    rows: dict[int, Cells]
    headings: list[str]
    notes: dict[int, list[str]]


def rounding_of(number: float) -> float:
    """Return half a unit in the last digit of a number that is not 0, as it is printed shortest."""
    return 0.5001 * 10.0 ** int(Decimal(repr(float(number))).normalize().as_tuple().exponent)


def dates_of(grid: Grid, row: Cells) -> list[str]:
    """Return a row's dates of departure and arrival, or nothing if the sweep has no date."""
    if (model := grid.mission.keys.model) is None or not grid.mission.keys.is_dated:
        return []
    own, (whole, rest) = dict(zip((*grid.axes, *COLUMNS), row, strict=True)), epoch_of(model.epoch)
    if grid.mission.keys.free_date_key not in (None, *grid.axes):
        chosen = re.match(rf"{_CHOSEN_DELAY} (\S+)\.(?: |$)", str(own["reason"]))
        if chosen is None:
            return ["", ""]
        own["model.delay_days"] = chosen[1]
    delay = float(own.get("model.delay_days", model.delay_days or 0))
    days = [delay] if own["days"] == "" else [delay, delay + float(own["days"])]
    dates = [for_people(Epoch(whole, rest + day * names.SECONDS_A_DAY)) for day in days]
    return [*dates, ""][:2]


def header_of(grid: Grid) -> list[str]:
    return [*grid.axes, *COLUMNS, *DATES * grid.mission.keys.is_dated]


def _is_printed_from(cell: str, value: float) -> bool:
    """Return whether a cell is this value, to six digits or to its own three or more decimals."""
    if as_number(cell) is None:
        return False
    printed = Decimal(cell).as_tuple()
    has_digits = int(printed.exponent) <= -3 or len(printed.digits) >= 3
    rounding = 0.5001 * 10.0 ** min(int(printed.exponent), 300) if has_digits else 0.0
    return abs(float(cell) - value) <= max(1e-5 * abs(value), rounding)


def _checked(own: dict[str, str], grid: Grid, may_be_cut: bool) -> Cells:
    """Return a row with known words, its figures and its case's values, or raise `InputError`."""

    def expect(key: str, is_right: bool) -> None:
        if not is_right:
            raise InputError(f"its {key} is {own[key]!r:.40}" if key in own else f"it has no {key}")

    for key in (*grid.axes, *COLUMNS):
        expect(key, key in own)
    own = own | {key: own[key].replace(",", ".") for key in (*grid.axes, *FIGURES, "case")}
    case = as_number(own["case"])
    expect("case", case is not None and 0 <= case < grid.size and case % 1 == 0)
    values = grid.values(grid.index_of(number := int(case or 0)))
    for key, value in values.items():
        expect(key, _is_printed_from(own[key], value))
    # A case's number that has lost a digit may be that of a case with nearly the same values.
    if may_be_cut and (printed := {key: float(own[key]) for key in values}) != values:
        expect("case", not all(value in grid.axes[key] for key, value in printed.items()))
    own |= {key: "" for key in (*FIGURES, "found_by", "reason") if own[key].lower() in _BLANKS}
    expect("status", own["status"] in ("converged", "failed", "invalid"))
    expect("found_by", own["found_by"] in (*names.SWEEP_STARTS, ""))
    figures = [own[key] for key in FIGURES]
    for key, cell in zip(FIGURES, figures, strict=True):
        expect(key, as_number(cell) is not None if own["status"] == "converged" else not cell)
    return [*values.values(), own["status"], *figures, own["found_by"], own["reason"], number]


def _lines(path: Path, text: str) -> Iterator[Row]:
    """Yield each row that is not blank. A spreadsheet may have used semicolons or tabs."""
    lines = io.StringIO(text).readlines()
    hints = int(bool(lines) and lines[0].strip('"').lower().startswith("sep="))
    delimiter = max(",;\t|", key="".join(lines[hints : hints + 1]).count)
    reader, read = csv.reader(lines[hints:], delimiter=delimiter, skipinitialspace=True), hints
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield read + 1, [cell.strip() for cell in cells]
            read = hints + reader.line_num
    except csv.Error as error:
        raise _altered(path, read + 1, str(error)) from None


def _altered(path: Path, line: int, cause: str) -> InputError:
    remedy = "restore the file, or delete it to solve again"
    return InputError(f"{path}, line {line}: is not as lyapjax wrote it, as {cause}; {remedy}")


def read_rows(folder: Path, grid: Grid) -> Saved:
    """Return what is saved. A last line that a kill has cut short is left out, with a warning."""
    path, rows, notes = folder / TABLE, dict[int, Cells](), dict[int, list[str]]()
    text = read_text(path, 2**30) if path.exists() else ""
    lines, last = _lines(path, text), text.count("\n") + 1
    first, header = next(lines, (last, []))
    absent = set(header_of(grid)) - set(header)
    header = [cell.lower() if cell.lower() in absent else cell for cell in header]
    for key in (key for key in (*grid.axes, *COLUMNS) if header.count(key) != 1 and first < last):
        raise _altered(path, first, f"it needs one heading '{key}'")
    others = [k for k, heading in enumerate(header) if heading not in header_of(grid)]
    for line, cells in lines:
        if any(re.search(r"\n.*[,;\t](converged|failed|invalid)[,;\t]", cell) for cell in cells):
            raise _altered(path, line, "a quote is not closed")
        try:
            row = _checked(dict(zip(header, cells, strict=False)), grid, line == last)
        except InputError as error:
            if line < last or not re.match(r"[-\d]", cells[0]):
                raise _altered(path, line, error.problem) from None
            _log.warning("%s, line %d: is cut off, so its case counts as not solved.", path, line)
            break
        rows[case := int(row[-1])] = row
        if any(own := [*("".join(cells[k : k + 1]) for k in others), *cells[len(header) :]]):
            notes[case] = own
    width = max([len(others), *map(len, notes.values())])
    headings, *_ = columns = [
        own + [""] * (width - len(own)) for own in ([header[k] for k in others], *notes.values())
    ]
    used = [k for k in range(width) if any(own[k] for own in columns)]
    kept = ([own[k] for k in used] for own in columns[1:])
    return Saved(rows, [headings[k] for k in used], dict(zip(notes, kept, strict=True)))


def rewrite_rows(folder: Path, grid: Grid, saved: Saved) -> None:
    rows, blank = sorted(saved.rows.items()), [""] * len(saved.headings)
    table = ([*row, *dates_of(grid, row), *saved.notes.get(case, blank)] for case, row in rows)
    write_files(folder, {TABLE: csv_bytes([*header_of(grid), *saved.headings], *table)})


def append_rows(folder: Path, grid: Grid, rows: list[Cells]) -> None:
    try:
        with open(folder / TABLE, "ab") as file:
            file.write(csv_bytes(*([*row, *dates_of(grid, row)] for row in rows)))
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        problem = f"cannot be written: {error.strerror}; the rows so far are saved"
        raise InputError(f"{folder / TABLE}: {problem}, and the same command resumes") from None
