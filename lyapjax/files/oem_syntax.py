"""The two forms of a CCSDS OEM, KVN and XML, read into segments that keep their line numbers.

Only what a trajectory needs is checked, as real files stray from CCSDS 502.0-B-3 in the rest. This
module does not import JAX.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple
from xml.parsers import expat

from lyapjax.errors import InputError
from lyapjax.files.conventions import at_line
from lyapjax.files.delimited import Row

_STATE_TAGS = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_UNITS = dict(zip(_STATE_TAGS[1:], ["km"] * 3 + ["km/s"] * 3, strict=True))
# A date, which may have a space in place of its T, and may be followed by its scale.
_STATE_LINE = re.compile(r"(\d{4}-[\w-]+(?:[ :]?[\d:.,]*:[\d:.,]+\S*)?(?: [A-Z]{2,4}\b)?)\s(.*)")


class OemSegment(NamedTuple):
    """A segment that starts on this `line`.

    `metadata` has each key's line and value. Each of `rows` has a date and six or nine numbers.
    """

    line: int
    metadata: dict[str, tuple[int, str]]
    rows: list[Row]

    @contextmanager
    def value(self, key: str) -> Iterator[str]:
        """Yield a key's value, and give an input error its line."""
        if key not in self.metadata:
            raise _invalid(self.line, f"the segment that starts here has no {key}")
        line, text = self.metadata[key]
        with at_line(line, key):
            yield text

    def add(self, line: int, key: str, value: str) -> None:
        if value and self.metadata.setdefault(key, (line, value))[1] != value:
            raise _invalid(line, f"{key} is given twice in one segment")


def _invalid(line: int, cause: str) -> InputError:
    return InputError(f"line {line}: is not a valid OEM: {cause}")


def _state_row(number: int, line: str) -> Row:
    found = _STATE_LINE.fullmatch(" ".join(line.split()))
    if found is None:
        raise _invalid(number, f"expected a state, a comment or META_START, got {line!r:.60}")
    cells = found[2].split()
    if len(cells) not in (6, 9):
        raise _invalid(number, f"a state has 6 or 9 numbers, not {len(cells)}; is it cut off?")
    return number, [found[1], *cells]


def kvn_segments(text: str) -> list[OemSegment]:
    """Return the segments of one or more messages in the key-value notation."""
    segments, block = list[OemSegment](), "header"
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.strip()
        key, has_value, value = (part.strip() for part in line.partition("="))
        key = key.upper()
        if not line or key.startswith(("COMMENT", "#")):
            continue
        if block == "metadata":
            if key == "META_STOP":
                block = "data"
            elif has_value and key != "CCSDS_OEM_VERS":
                segments[-1].add(number, key, value)
            else:
                raise _invalid(number, f"expected KEY = VALUE or META_STOP, got {line!r:.60}")
        elif key == "META_START":
            block = "metadata"
            segments.append(OemSegment(number, {}, []))
        elif key == "CCSDS_OEM_VERS":
            block = "header"
        elif key in ("COVARIANCE_START", "COVARIANCE_STOP") and block != "header":
            block = "covariance" if key == "COVARIANCE_START" else "data"
        elif block == "data":
            segments[-1].rows.append(_state_row(number, line))
        elif key == "META_STOP" or (not has_value and _STATE_LINE.fullmatch(line)):
            missing = "META_START" if block == "header" else "COVARIANCE_STOP"
            raise _invalid(number, f"{missing} is missing before this line")
    if block == "metadata":
        raise _invalid(segments[-1].line, "META_START has no META_STOP; is it cut off?")
    return segments


def xml_segments(text: str) -> list[OemSegment]:
    """Return the segments of the messages in an XML file, whatever their namespace."""
    if re.search(r"<!\s*(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise InputError("declares a DOCTYPE or an XML entity, which is refused; remove that")
    parser, segments = expat.ParserCreate("utf-8"), list[OemSegment]()
    path, content, state = list[str](), list[str](), dict[str, str]()
    # An XML declaration must come first, but the lines before it still count.
    before = text.count("\n", 0, text.index("<"))

    def start(tag: str, attributes: dict[str, str]) -> None:
        path.append(key := tag.rpartition(":")[2].upper())
        content.clear()
        line = before + parser.CurrentLineNumber
        if key == "SEGMENT" and "OEM" in path[-3:]:
            segments.append(OemSegment(line, {}, []))
        elif (
            key in _UNITS and (unit := attributes.get("units", _UNITS[key]).lower()) != _UNITS[key]
        ):
            raise InputError(f"line {line}: {key}: is in {unit:.20}; an OEM has {_UNITS[key]}")

    def end(_: str) -> None:
        key, line = path.pop(), before + parser.CurrentLineNumber
        if not segments or "OEM" not in path[:2] or key == "COMMENT":
            return
        if path[-1] == "METADATA":
            segments[-1].add(line, key, "".join(content).strip())
        elif path[-1] == "STATEVECTOR":
            state[key] = "".join(content).strip()
        elif key == "STATEVECTOR":
            for missing in (tag for tag in _STATE_TAGS if tag not in state):
                raise _invalid(line, f"the stateVector that ends here has no {missing}")
            segments[-1].rows.append((line, [state[tag] for tag in _STATE_TAGS]))
            state.clear()

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = content.append
    try:
        parser.Parse(text.lstrip().encode(errors="replace"), True)
    except expat.ExpatError as error:
        cause = f"{expat.ErrorString(error.code)} in its XML; is it cut off?"
        raise _invalid(before + error.lineno, cause) from None
    return segments
