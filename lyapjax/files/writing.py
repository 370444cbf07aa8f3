"""Writing files so that none is ever half there, and reading back the JSON that was written."""

import csv
import io
import json
import os
import re
import tempfile
import uuid
from collections.abc import Iterable
from pathlib import Path

from lyapjax.dynamics.names import Record
from lyapjax.errors import InputError
from lyapjax.text import PathName, read_text


def writable_folder(folder: PathName) -> Path:
    """Make the folder and check that it can be written, so that no solve is lost to a bad path."""
    try:
        path = Path(folder)
        path.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=path):
            return path
    except (OSError, ValueError, TypeError) as error:
        cause = (
            "it is a file"
            if isinstance(error, FileExistsError)
            else getattr(error, "strerror", error)
        )
        raise InputError(
            f"{folder}: cannot write to this folder: {cause}; choose another"
        ) from None


def write_files(folder: Path, contents: dict[str, bytes]) -> None:
    """Write every file under a temporary name, and then rename them all, in order."""
    aside = {name: folder / f".{Path(name).name}.{uuid.uuid4().hex}.part" for name in contents}
    try:
        for name, data in contents.items():
            if (folder / name).is_dir():
                raise InputError(f"{folder / name}: is a folder, where a file must go; move it")
            (folder / name).parent.mkdir(exist_ok=True)
            with open(aside[name], "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        for name, part in aside.items():
            os.replace(part, folder / name)
    except OSError as error:
        raise InputError(f"{folder}: cannot write to this folder: {error.strerror}") from None
    finally:
        for part in aside.values():
            part.unlink(missing_ok=True)


def csv_bytes(*rows: Iterable[object]) -> bytes:
    """Return rows as comma-separated lines, with every digit of each number."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


def json_bytes(record: Record) -> bytes:
    """Return strict JSON, indented, with each innermost list of numbers on one line."""
    text = json.dumps(record, indent=1, allow_nan=False)
    return (
        re.sub(r"\[\n[-+\d\s.,e]+\]", lambda found: "".join(found[0].split()), text).encode()
        + b"\n"
    )


def read_json(path: PathName, kind: str, newest: int) -> Record:
    """Read a file that lyapjax wrote, and refuse it if its format is later than `newest`."""
    try:
        record = json.loads(read_text(path, 64 * 2**20))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    version = record.get("format") if isinstance(record, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: is not a lyapjax {kind}: it has no format number")
    if version > newest:
        known = f"this version reads up to format {newest}"
        raise InputError(f"{path}: is a {kind} of format {version}, and {known}; upgrade lyapjax")
    return record
