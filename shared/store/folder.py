"""A run folder: who may write to it, and what it holds."""

import errno
import fcntl
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from shared.commands import log
from shared.errors import InputError
from shared.store.durable import is_scratch, replacing
from shared.store.header import Header, differences
from shared.store.pieces import ChainStore
from shared.version import FORMAT_VERSION

_JOB_LOCK, _COLLECT_LOCK = ".job.lock", ".collect.lock"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.posterior = path / "posterior.nc"
        self._header = path / "run.json"

    def chain(self, index: int) -> ChainStore:
        return ChainStore(self.path / "chains" / f"{index:03d}")

    def sky_sample(self, chain: int, draw: int) -> Path:
        return self.path / "samples" / f"chain-{chain:03d}-draw-{draw:06d}.fits"

    def header(self) -> Header:
        """What the folder's run was started with."""
        try:
            stored = json.loads(self._header.read_text(encoding="utf-8"))
            if stored["format_version"] <= FORMAT_VERSION:
                return Header(**stored)
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.path} is not a run folder: it has no run.json written by cmb-gibbs. "
                "Give the --out folder of an earlier run, or a new folder for a new run"
            ) from error
        raise InputError(
            f"{self.path} has format version {stored['format_version']}, and this cmb-gibbs reads "
            f"up to {FORMAT_VERSION}; upgrade it"
        )

    def refuse_foreign(self) -> None:
        """Allow only a run folder, an empty folder or none."""
        if self._header.exists():
            self.header()
        else:
            require_empty(self.path)

    def begin(self, header: Header) -> None:
        """Record a new run, or check that this is the folder's own. It needs the job lock."""
        if not self._header.exists():
            with replacing(self._header) as scratch:
                scratch.write_text(json.dumps(asdict(header), ensure_ascii=False), encoding="utf-8")
        elif changes := differences(self.header(), header):
            raise InputError(
                f"{self.path} holds a different run: {'; '.join(changes)}. "
                "Undo that to resume it, or give another --out"
            )
        # No process of this job writes yet, so any scratch file is a killed job's.
        with self.collect_lock():
            for path in filter(is_scratch, [*self.path.glob(".*"), *self.path.glob("samples/.*")]):
                path.unlink()

    @contextmanager
    def job_lock(self) -> Iterator[None]:
        """Keep other jobs out. The kernel lets go when the job dies, however it dies."""
        self.path.mkdir(parents=True, exist_ok=True)
        # The workers of a job that was killed a moment ago may still be on their way out.
        with self._lock(_JOB_LOCK, patience=2.0):
            yield

    @contextmanager
    def collect_lock(self) -> Iterator[None]:
        """Take turns, so that an older collection never replaces a newer one."""
        with self._lock(_COLLECT_LOCK, patience=float("inf")):
            yield

    @contextmanager
    def _lock(self, name: str, patience: float) -> Iterator[None]:
        deadline = time.monotonic() + patience
        with (self.path / name).open("a") as file:
            while True:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    if time.monotonic() > deadline:
                        raise InputError(
                            f"{self.path} is in use by another job; wait for it, stop it, "
                            "or give another --out"
                        ) from None
                    time.sleep(0.05)
                except OSError as error:
                    if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                        raise
                    log.warning(
                        "%s: this file system has no locks; run one job at a time", self.path
                    )
                    break
            yield


def require_empty(path: Path) -> None:
    """Refuse a path that holds anything of value."""
    if not path.exists():
        return
    if not path.is_dir():
        raise InputError(f"{path} is a file; give a new or empty folder")
    found = sorted(p.name for p in path.iterdir() if not is_scratch(p) and p.name != _JOB_LOCK)
    if found:
        raise InputError(
            f"{path} holds other things ({', '.join(found[:3])}); give a new or empty folder"
        )
