"""Files that are either whole or absent, whenever the process dies."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from shared.errors import RunError

_PREFIX = ".partial-"


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path to write to, which becomes ``path`` once it is safely on disk."""
    scratch = path.with_name(f"{_PREFIX}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        _sync(scratch)
        scratch.replace(path)
    except OSError as error:
        raise RunError(
            f"{path}: could not be written ({error.strerror or error}). What was saved before is "
            "intact: make room on that disk or allow writing, then run the same command again"
        ) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
    # Some network file systems cannot sync a directory; the rename is atomic there all the same.
    with suppress(OSError):
        _sync(path.parent)


def is_scratch(path: Path) -> bool:
    """Whether this is the scratch file of a write that is under way, or was killed."""
    return path.name.startswith(_PREFIX)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
