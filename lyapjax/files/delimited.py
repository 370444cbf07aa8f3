"""Tables in delimited text, as people and spreadsheets save them. This does not import JAX."""

import csv
import math
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

from lyapjax.errors import InputError
from lyapjax.text import as_number

Row: TypeAlias = tuple[int, list[str]]  # The number of a line, and its cells.

_MOST_LINES_ABOVE = 50
_SPREADSHEET_ERROR = re.compile(r"#(#+$|N/A|[A-Z/0]+[!?])")


class Delimited(NamedTuple):
    """A table's `header` and `rows`, and the lines `above` the header."""

    above: list[str]
    header: list[str]
    rows: list[Row]


def number_in(cell: object) -> float | None:
    """Return a cell's finite number, or None. One comma alone is taken for a decimal mark."""
    text = re.sub(r"[\s']", "", str(cell))
    if "," in text and "." in text:
        text = text.replace("," if text.rfind(".") > text.rfind(",") else ".", "")
    number = as_number(text.replace(",", "."))
    return number if number is not None and math.isfinite(number) else None


def count_numbers(line: str) -> int:
    return sum(number_in(word) is not None for word in re.split(r"[\s,;|\"]+", line))


def _splits(line: str) -> Iterator[tuple[str, list[str]]]:
    """Yield each possible delimiter, with the cells that it would make of a header."""
    for delimiter in ",;\t|":
        yield delimiter, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    line = re.sub(
        r"\s+(?=[(\[])|(?i:(?<=mass)|(?<=jacobi)|(?<=stability)) (?=[rRpPcCiI])", "", line
    )
    yield " ", line.lstrip("#% ").split()


def _is_data(cells: list[str], header: list[str], delimiter: str) -> bool:
    """Return whether a row is data, and not blank, a comment, a note or a repeated header."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    if not filled or cells == header:
        return False
    if filled[0].startswith("#"):
        return bool(_SPREADSHEET_ERROR.match(filled[0]))
    is_note = (len(filled) == 1 or delimiter == " ") and number_in(filled[0]) is None
    return not is_note or count_numbers(" ".join(filled)) > 3


def read_delimited(text: str, is_header: Callable[[list[str]], bool]) -> Delimited | None:
    """Return the table under the first line that `is_header`, or None if there is no such line."""
    lines = text.split("\n")
    headers = (
        (start, delimiter, header)
        for start, line in enumerate(lines[:_MOST_LINES_ABOVE])
        for delimiter, header in _splits(line[:10_000])
        if is_header(header)
    )
    if (found := next(headers, None)) is None:
        return None
    start, delimiter, header = found
    body = lines[start + 1 :]
    if delimiter == " ":
        body = [" ".join(line.split()) for line in body]
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True)
    rows, read = list[Row](), 0
    try:
        for cells in reader:
            line, spanned, read = start + read + 2, reader.line_num - read, reader.line_num
            if spanned > 1 and any(count_numbers(cell) > 5 for cell in cells):
                raise InputError(f"line {line}: a quote is not closed")
            if _is_data(cells, header, delimiter):
                rows.append((line, cells))
                if delimiter == " " and len(cells) < len(header):  # No gap shows which is missing.
                    raise InputError(
                        f"line {line}: has {len(cells)} values for {len(header)} columns"
                    )
    except csv.Error as error:
        raise InputError(f"line {start + 1 + reader.line_num}: {error}") from None
    return Delimited(lines[:start], header, rows)
