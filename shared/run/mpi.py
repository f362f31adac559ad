"""A job under MPI: ranks are split among chains, and within a chain among bands."""

import logging
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from shared.commands import describe_failure, log
from shared.errors import InputError
from shared.run.collect import Collected, collect, write_residuals
from shared.run.launcher import launched_rank, launched_size
from shared.run.loop import run_chains
from shared.run.machine import allowed_cores, core_count, default_threads, thread_limits
from shared.run.memory import data_bytes, require_memory, working_bytes
from shared.run.mpi_team import MpiTeam
from shared.run.plan import Plan
from shared.run.progress import show_progress
from shared.run.setup import set_up
from shared.run.stop import Stop
from shared.store.folder import RunFolder

_STOP_TAG = 1


@dataclass(frozen=True)
class Seat:
    """One rank's share of a job."""

    team: int
    chains: range
    bands: list[str]


def seat(rank: int, ranks: int, chains: int, bands: list[str]) -> Seat:
    """Chains come first, since they never wait for each other."""
    teams = [part.tolist() for part in np.array_split(np.arange(ranks), min(ranks, chains))]
    team = next(number for number, members in enumerate(teams) if rank in members)
    mine = np.array_split(np.arange(len(bands)), len(teams[team]))[teams[team].index(rank)]
    return Seat(team, range(team, chains, len(teams)), [bands[k] for k in mine])


def join_world() -> Any:
    """The communicator of all ranks, or None for a process that is alone."""
    expected = launched_size()
    if expected == 1:
        return None
    cure = (
        "install mpi4py for the same MPI as the launcher (see docs/clusters.md), "
        "or start without one and let --chains use the local cores"
    )
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"started by an MPI launcher, but MPI does not load ({reason}); {cure}"
        ) from error
    size = MPI.COMM_WORLD.size
    if size != (expected or size) or size <= launched_rank():
        raise InputError(
            f"the launcher started {expected or 'several'} copies, but mpi4py sees {size}; {cure}"
        )
    return MPI.COMM_WORLD if size > 1 else None


@contextmanager
def all_fail_together(world: Any) -> Iterator[None]:
    """End the whole job with this rank's error, since the others may be waiting for it."""
    try:
        yield
    except BaseException as error:
        # Most errors strike every rank. The first one's abort ends the rest before they repeat it.
        time.sleep(2.0 if world.rank else 0.0)
        message, status = describe_failure(error) or (traceback.format_exc(), 1)
        print(f"error: {message}", file=sys.stderr, flush=True)
        time.sleep(0.3)  # for the launcher to pass the message on
        world.Abort(status)
        # MPICH's abort returns before the launcher acts on it.
        time.sleep(10)
        os._exit(status)


def run_on_ranks(plan: Plan, folder: RunFolder, stop: Stop, world: Any) -> Collected:
    from mpi4py import MPI

    mine = seat(world.rank, world.size, plan.sampler.chains, plan.band_names)
    comm, node = world.Split(mine.team, world.rank), world.Split_type(MPI.COMM_TYPE_SHARED)
    threads = min(comm.allgather(plan.sampler.threads or _fair_threads(node)))
    team = MpiTeam(comm, threads)
    needed = data_bytes(plan, mine.bands) + working_bytes(plan, mine.bands, len(mine.chains))
    require_memory(node.allreduce(needed))

    with ExitStack() as held, thread_limits(threads):
        if world.rank == 0:
            folder.refuse_foreign()
            held.enter_context(folder.job_lock())
        _wait_for_all(world)
        with _quiet(mine.team > 0):
            setup = set_up(plan, plan.load(mine.bands), team)
        if world.rank == 0:
            folder.begin(setup.header)
            log.info(
                "%s; MPI ranks: %d, threads in each: %d", plan.announcement, world.size, threads
            )
        _wait_for_all(world)

        relay = _StopRelay(world, stop)
        with _quiet(team.rank > 0), show_progress(plan, plain=True) as report:
            run_chains(setup, folder, mine.chains, relay.due, report)
        relay.finish()

        collected = collect(folder) if world.rank == 0 else None
        _wait_for_all(world)
        result: Collected = world.bcast(collected)
        if result.mean and mine.team == 0:
            write_residuals(folder, setup.problem.data, team, result.mean)
        _wait_for_all(world)
    comm.Free()
    node.Free()
    return result


def _fair_threads(node: Any) -> int:
    """This rank's share of the cores that it may run on, whether or not ranks are bound."""
    everyone = node.allgather(allowed_cores())
    share = sum(1 / sum(core in cores for cores in everyone) for core in allowed_cores())
    return default_threads(share * core_count() / len(allowed_cores()))


def _wait_for_all(world: Any, meanwhile: Callable[[], object] = lambda: None) -> None:
    """A barrier that sleeps, where MPI's own would spin on a core that others may need."""
    arrival = world.Ibarrier()
    while not arrival.Test():
        meanwhile()
        time.sleep(0.005)


@contextmanager
def _quiet(silent: bool) -> Iterator[None]:
    """Leave it to another rank to say what this one would."""
    level = log.level
    log.setLevel(logging.ERROR if silent else level)
    try:
        yield
    finally:
        log.setLevel(level)


class _StopRelay:
    """Passes a stop on to all ranks, through the first: a signal may reach only one of them."""

    def __init__(self, world: Any, stop: Stop) -> None:
        self._world, self._stop = world, stop
        self._peers = range(1, world.size) if world.rank == 0 else range(1)
        self._sent: list[Any] = []
        self._awaited = [world.irecv(source=peer, tag=_STOP_TAG) for peer in self._peers]

    def due(self, next_step_seconds: float = 0.0) -> bool:
        if any(request and request.test()[0] for request in self._awaited):
            self._stop.request()
        if self._stop.due(next_step_seconds):
            self._tell()
        return bool(self._sent)

    def finish(self) -> None:
        """Wait for all chains, then settle the one message that each pair of peers expects."""
        _wait_for_all(self._world, self.due)
        self._tell()
        for request in filter(None, self._awaited + self._sent):
            request.wait()

    def _tell(self) -> None:
        if not self._sent:
            self._sent = [self._world.isend(None, peer, _STOP_TAG) for peer in self._peers]
