"""Reading text files as people's tools save them."""

import codecs
import os
import re
import unicodedata
from contextlib import suppress
from itertools import islice
from os import PathLike
from pathlib import Path

from lyapjax.errors import InputError

PathName = str | PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and web pages put in the place of plain characters.
_PLAIN = str.maketrans("\u00a0\u202f\u2212", "  -", "\ufeff\u200b\x1a")
_STRAIGHT = str.maketrans("“”‘’", "\"\"''")
# Only quotes around a value are syntax. An apostrophe may be part of a file's name.
_QUOTED = re.compile(
    r"""(?<![^\s:,;|=\[{])(["“”][^"“”\n]*["“”]|['‘’].*?['‘’](?= *([,;:|#>?\t\]}]|$)| \w+=))""", re.M
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:400].count(0) > len(data[:400]) // 4:
        encoding = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so the wrong legacy code page can only garble a comment.
        return data.decode("cp1252", errors="replace")


def _straightened(quoted: re.Match[str]) -> str:
    text = quoted[0]
    return text[0].translate(_STRAIGHT) + text[1:-1] + text[-1].translate(_STRAIGHT)


def beside(folder: Path, name: str) -> Path:
    """Return the path of a file that a mission in this folder names.

    The name may have Windows's separators, or a word processor's quotes and spaces.
    """

    def plain(part: str) -> str:
        return unicodedata.normalize("NFC", part.translate(_PLAIN).translate(_STRAIGHT))

    path = folder
    for part in Path(name.replace("\\", "/")).parts:
        alike = []
        with suppress(OSError, ValueError):
            if not (path / part).exists():
                alike = [entry for entry in os.listdir(path) if plain(entry) == plain(part)]
        path /= alike[0] if len(alike) == 1 else part
    return path


def read_text(path: PathName, most_bytes: int) -> str:
    """Return the file's text, with plain newlines, spaces, quotes and minus signs."""
    if not isinstance(path, str | PathLike):
        raise InputError(f"expected the name of a file, got {path!r:.60}")
    try:
        with open(path, "rb") as file:  # One read would reserve memory for the whole limit.
            data = b"".join(islice(iter(lambda: file.read(2**20), b""), most_bytes // 2**20 + 1))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', error)}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path}: is larger than the limit of {most_bytes // 2**20} MiB")
    text = re.sub(r"\r+\n?", "\n", _decode(data)).translate(_PLAIN)
    if re.search("[“”‘’]", text):
        text = _QUOTED.sub(_straightened, text)
    if "\0" in text:
        raise InputError(f"{path}: is not a text file; save it as plain text")
    return text


def as_number(text: str) -> float | None:
    return float(text) if _NUMBER.fullmatch(text.strip()) else None


def as_fortran_number(text: str) -> float | None:
    """Return the number, whose exponent may follow a D, and whose decimal mark may be a comma."""
    return as_number(text.replace("D", "e").replace("d", "e").replace(",", "."))
