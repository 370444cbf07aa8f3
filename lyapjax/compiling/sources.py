"""A digest of the package's source files, which tells the cache when the code has changed."""

import hashlib
from pathlib import Path


def source_digest() -> str:
    paths = sorted(path for path in Path(__file__).parents[1].rglob("*.py") if path.is_file())
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


# An edit or an upgrade may come while a process runs, and the process then keeps its old code.
IMPORTED_DIGEST = source_digest()
