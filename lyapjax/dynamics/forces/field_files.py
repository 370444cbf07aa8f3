"""Gravity fields in ICGEM's, GMAT's and the PDS's (SHADR) formats. This does not import JAX."""

import math
import os
import re
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from itertools import product, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lyapjax.dynamics.forces.gravity_field import GravityField, bundled_field, check_request
from lyapjax.errors import InputError
from lyapjax.text import PathName, as_fortran_number, read_text

_MOST_BYTES = 256 * 2**20
_MOST_HEADER = 2**18  # The header must end within this many characters.
_LARGEST = 2e-3  # No normalised coefficient comes near this. The Earth's C20 is -4.8e-4.
_REAL, _GAP = r"([-+]?[\d.]+(?:[ed][-+]?\d+)?)", r"(?:[ \t]*[,;][ \t]*|[ \t]+)"
# This is radius, GM, GM's error, degree, order, normalisation, longitude and latitude.
# NASA GSFC's own .sha files have only GM, radius, degree and order.
_SHADR = (
    rf"^[ \t]*{_REAL}{_GAP}{_REAL}{_GAP}(?:{_REAL}{_GAP})??(\d+){_GAP}(\d+)"
    rf"(?:{_GAP}(\d+){_GAP}{_REAL}{_GAP}{_REAL})?[,; \t]*$"
)
# GMAT's degree and order have three columns each, so they touch from 100 up.
_GMAT = r"^[ \t]*POTFIELD *(\d{1,3})\s*(\d{1,3})\s+\d+\s+(\S+)\s+(\S+)\s+(\S+).*"
_INDICES = {
    "icgem": re.compile(r"\s*(gfct?|trnd|dot|asin|acos)\s+(\d{1,5})\s+(\d{1,5})\s", re.I),
    "gmat": re.compile(r"\s*(RECOEF)\s*(\d{1,3})\s*(\d{1,3})(?=[\s-])", re.I),
    "shadr": re.compile(rf"()\s*(\d{{1,5}}){_GAP}(\d{{1,5}}){_GAP}"),
}
_NORMALISED = {"fully_normalized": True, "1": True, "unnormalized": False, "0": False}


class _Header(NamedTuple):
    """What a file says before its rows, which begin at the character `end`."""

    format: str
    end: int
    constants: tuple[str, str]
    degree: int
    order: int
    normalisation: str
    name: str = ""


def _header(text: str) -> _Header:
    def find(pattern: str) -> re.Match[str] | None:
        return re.search(pattern, text, re.I | re.M)

    if end := find(r"^[ \t]*end_of_head.*"):
        head = re.split(r"(?im)^[ \t]*begin_of_head", text[: end.start()])[-1]
        pairs = re.findall(r"(?im)^[ \t]*(?:\w*(?=gravity_constant))?(\w+)[ \t]+(\S+)", head)
        keys = {key.lower(): value for key, value in pairs}
        if keys.get("product_type", "gravity_field").lower() != "gravity_field":
            raise InputError(f"is not a gravity field: product_type is {keys['product_type']:.40}")
        for key in ("gravity_constant", "radius", "max_degree"):
            if key not in keys:
                raise InputError(f"its header has no {key}")
        if not re.fullmatch(r"\d{1,5}", keys["max_degree"]):
            raise InputError(f"max_degree must be a whole number, got {keys['max_degree']!r:.40}")
        constants, top = (keys["gravity_constant"], keys["radius"]), int(keys["max_degree"])
        norm = keys.get("norm", "fully_normalized").lower()
        return _Header("icgem", end.end(), constants, top, top, norm, keys.get("modelname", ""))
    if row := find(_GMAT):
        norm = row[5] if (flag := as_fortran_number(row[5])) is None else f"{flag:g}"
        return _Header("gmat", row.end(), (row[3], row[4]), int(row[1]), int(row[2]), norm)
    if kind := find(r'^[ \t]*OBSERVATION_TYPE *= *+"?+(?!GRAVITY)([^"\n]*)'):
        raise InputError(f"is not a gravity field: OBSERVATION_TYPE is {kind[1]:.40}")
    if row := find(_SHADR):
        if as_fortran_number(row[2]) in (0, 1):
            raise InputError(f"is not a gravity field: its GM is {row[2]}, as for topography")
        if any(as_fortran_number(angle or "0") != 0 for angle in (row[7], row[8])):
            raise InputError("its reference longitude and latitude must be 0")
        top, order = int(row[4][:9]), int(row[5][:9])
        return _Header("shadr", row.end(), (row[1], row[2]), top, order, row[6] or "1")
    if find(r"^\^SHADR_HEADER_TABLE"):
        raise InputError("is only a PDS label; give the table (.tab) that it describes")
    if not text.strip():
        raise InputError("is empty")
    raise InputError(
        "is not a gravity field in a format that is read, or its header is damaged: it has no "
        "end_of_head (ICGEM .gfc), whole POTFIELD line (GMAT .cof) or header row (PDS SHADR .tab)"
    )


def _constants(header: _Header, body: str) -> tuple[float, float]:
    """Return GM and the radius in km. Their sizes tell which is which, and their unit."""
    own = bundled_field(body, 2)
    # In decimal, a change of unit does not round.
    both = [Decimal(str(as_fortran_number(cell) or 0)) for cell in header.constants]
    for pair, per_km3, per_km in product((both, both[::-1]), (1, 10**9), (1, 10**3)):
        gm, radius = float(pair[0] / per_km3), float(pair[1] / per_km)
        if max(abs(gm / own.gm_km3_s2 - 1), abs(radius / own.radius_km - 1)) <= 0.01:
            return gm, radius
    raise InputError(
        f"is not a field of the {body.title()}, whose GM is {own.gm_km3_s2:.1f} km³/s² and radius "
        f"{own.radius_km:.1f} km: its header has {' and '.join(header.constants):.80}"
    )


def _lines(text: str, header: _Header) -> Iterator[re.Match[str]]:
    """Return the lines after the header, without comments.

    The millions of rows from degree 200 up are passed over, but for those that show where the
    file ends: the rows of the header's degree, and the last.
    """
    high = rf"(?:gfc[ \t]+)?(?!{header.degree}\b)(?:[2-9]\d\d|[1-9]\d{{3}})\b.*\n\s*\S"
    return re.compile(rf"\n[ \t]*+(?!{high}|#|C+\s|[,; \t]*$)(.+)", re.M).finditer(text, header.end)


def _numbers(rest: str, form: str, order: int, unended: bool) -> list[float]:
    """Return the numbers after a row's degree and order, of which C and S come first."""
    if form == "gmat":  # A minus sign may be all that parts C from S, and a zonal row has no S.
        rest = re.sub(r"(?<=\d)(?=[-+]\d*\.)", " ", rest)
    cells = re.split(_GAP, rest.strip().rstrip(",;")) if form == "shadr" else rest.split()
    read = takewhile(lambda number: number is not None, map(as_fortran_number, cells))
    numbers = [float(number or 0) for number in read]
    if form == "gmat" and order == 0 and len(cells) == 1:
        numbers.append(0.0)
    if unended and order and re.fullmatch(r"\S+[ed]\S+ [^ed ]+", " ".join(cells), re.I):
        raise InputError("is cut off within a number")
    # Three numbers are a row that has lost a cell, unless the third is a date.
    if len(numbers) < 2 or (len(numbers) == 3 and numbers[2] < 1):
        cut = "is cut off: " if unended else ""
        raise InputError(
            f"{cut}expected C and S, with both errors or none, got {rest.strip()!r:.90}"
        )
    return numbers


def _normalised(value: float, n: int, m: int) -> float:
    """Multiply by √((n + m)! / ((n - m)! (2n + 1) k)), where k is 1 for m = 0 and otherwise 2."""
    return value * float((Decimal(math.perm(n + m, 2 * m)) / (2 * n + 1) / (2 if m else 1)).sqrt())


def _tables(text: str, header: _Header, degree: int) -> np.ndarray:
    """Return the normalised cosines and sines to this degree, stacked."""
    tables = np.zeros((2, degree + 1, degree + 1))
    starts: dict[tuple[int, int], list[float]] = {}  # When each row's interval starts, or 0.
    last, ended, zonal = (0, 0), False, True
    for line in _lines(text, header):
        try:
            if ended := line[1].strip().upper() == "END":
                break
            if not (row := _INDICES[header.format].match(line[1])) or int(row[3]) > int(row[2]):
                cut = "is cut off: " if line.end() == len(text) else ""
                raise InputError(f"{cut}expected a row of coefficients, got {line[1]!r:.60}")
            kind, n, m = row[1].lower(), int(row[2]), int(row[3])
            last, zonal = max(last, (n, m)), zonal and (m == 0 or n < 2)
            if not 2 <= n <= degree or kind in ("trnd", "dot", "asin", "acos"):
                continue
            c, s, *more = _numbers(line[1][row.end() :], header.format, m, line.end() == len(text))
            if not _NORMALISED[header.normalisation]:
                c, s = _normalised(c, n, m), _normalised(s, n, m)
            if not (abs(c) < _LARGEST and abs(s) < _LARGEST):
                raise InputError(f"C and S are too large for gravity, or cut off: {c:g} and {s:g}")
            start = more[-2] if kind == "gfct" and len(more) > 1 and more[-2] > 1 else 0.0
            earlier = starts.setdefault((n, m), [])
            if earlier and (start in earlier or 0 in (start, *earlier)):
                raise InputError(f"degree {n} and order {m} are given twice")
            earlier.append(start)
            if start == max(earlier):
                tables[:, n, m] = c, s if m else 0.0
        except InputError as error:
            number = text.count("\n", 0, line.end()) + 1
            raise InputError(f"line {number}: {error.problem}") from None
    wanted = ((n, m) for n in range(2, degree + 1) for m in range(min(n, header.order) + 1))
    missing = next((pair for pair in wanted if pair not in starts), None)
    whole = ended or last >= (header.degree, 0 if zonal else header.order)
    if missing and (not whole or last[0] < degree):
        raise InputError("is cut off, as it lacks degree {} and order {}".format(*missing))
    if not whole and last[0] < header.degree and last[1] < min(last[0], header.order):
        raise InputError(f"is cut off within degree {last[0]}, of {header.degree} in its header")
    return tables


@lru_cache(maxsize=16)
def _read(path: PathName, body: str, degree: int, version: tuple[int, ...]) -> GravityField:
    """Read the file. `version` is only there to tell the cache of a file that has changed."""
    text = read_text(path, _MOST_BYTES)
    try:
        header = _header(text[:_MOST_HEADER])
        gm, radius = _constants(header, body)
        if header.normalisation not in _NORMALISED:
            raise InputError(f"its normalisation, {header.normalisation!r:.40}, is not known")
        if degree > header.degree:
            raise InputError(f"ends at degree {header.degree}, so cannot give {degree}", "degree")
        cosines, sines = _tables(text, header, degree)
        ratio = cosines[2, 0] / bundled_field(body, 2).cosines[2, 0]
        if any(math.isclose(ratio, 5**power, rel_tol=0.01) for power in (0.5, -0.5)):
            raise InputError("its C20 is off by √5, so its header states the wrong normalisation")
    except InputError as error:
        raise InputError(f"{path}: {error.problem}", error.key) from None
    return GravityField(header.name or Path(path).stem, gm, radius, cosines, sines)


def read_field(path: PathName, body: str, degree: int) -> GravityField:
    """Return the field of "earth" or "moon" in this file, to this degree and order.

    The content tells the format. Terms that vary in time are left out, and a coefficient that is
    given for several intervals takes the latest. A missing row counts as zero only if the file is
    whole: it has an END line, or the last row that its header promises. A file may stop early at
    the end of a degree, as one truncated on purpose does.
    """
    check_request(body, degree)
    try:
        try:
            status = os.stat(os.fspath(path))
        except (OSError, TypeError, ValueError):  # This leaves it to read_text to give the cause.
            return _read.__wrapped__(path, body, degree, ())
        version = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
        return _read(os.fspath(path), body, degree, version)
    except InputError as error:
        raise InputError(error.problem, error.key or "file") from None
