"""Time the draws of one sampler in a process of its own, and print the result as JSON.

A draw is timed with all that a default run does for it: the step, χ², the maps' sums and its share
of the saves. The unit is the *pair*: one float64 synthesis and adjoint on the HEALPix grid, timed
between the draws with the same threads.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path
from typing import Any

import ducc0
import numpy as np

from shared.run.chain import Chain, Kernel
from shared.run.machine import thread_limits
from shared.run.mpi import join_world, seat
from shared.run.mpi_team import MpiTeam
from shared.run.plan import make_plan
from shared.run.setup import set_up
from shared.store.folder import RunFolder
from shared.store.pieces import ChainStore
from shared.team import Team


def measure(code: str, run_file: Path, *, ranks: int = 1, **flags: object) -> dict[str, Any]:
    """Run this module with those flags."""
    command = [sys.executable, "-m", __spec__.name, code, str(run_file)]
    command += [f"--{name}={value}" for name, value in flags.items() if value is not None]
    if ranks > 1:
        command = [str(Path(sys.executable).with_name("mpiexec")), "-n", str(ranks), *command]
    return dict(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


def _pair_seconds(nside: int, lmax: int, threads: int) -> float:
    """ducc0 alone, with its buffers ready: none of our own overheads is in the unit."""
    rings = ducc0.healpix.Healpix_Base(nside, "RING").sht_info()
    alm, values = np.ones((1, (lmax + 1) * (lmax + 2) // 2), complex), np.ones((1, 12 * nside**2))
    times = []
    for _ in range(2):
        began = time.perf_counter()
        for transform in (ducc0.sht.synthesis, ducc0.sht.adjoint_synthesis):
            transform(alm=alm, map=values, lmax=lmax, spin=0, nthreads=threads, **rings)
        times.append(time.perf_counter() - began)
    return min(times)


def _time_draws(flags: argparse.Namespace) -> dict[str, Any] | None:
    began = time.perf_counter()
    warmup, saved = flags.warmup, None
    if flags.resume:
        folder = RunFolder(flags.resume)
        warmup = folder.header().settings["warmup"]
        saved = folder.chain(0).latest_state()
    overrides = {"method": flags.method, "warmup": warmup}
    plan = make_plan(import_module(f"{flags.code}.code").CODE, flags.run_file, overrides)
    team, bands = Team(flags.threads), plan.band_names
    if world := join_world():
        team, bands = MpiTeam(world, flags.threads), seat(world.rank, world.size, 1, bands).bands

    with thread_limits(team.threads), tempfile.TemporaryDirectory() as scratch:
        kernel = Kernel(set_up(plan, plan.load(bands), team, reviewed=False))
        chain = Chain(kernel, 0, saved)
        del saved
        setup_seconds = time.perf_counter() - began
        while chain.steps < warmup:
            chain.advance()
        chain.rows.clear()
        pairs = []
        for _ in range(flags.draws):
            chain.advance()
            pairs.append(_pair_seconds(kernel.setup.header.nside, plan.lmax, team.threads))
        rows, began = chain.take_rows(), time.perf_counter()
        ChainStore(Path(scratch)).save(0, flags.draws, rows, chain.snapshot())
        save_seconds = time.perf_counter() - began

    if team.rank:
        return None
    step = rows["seconds"].mean()
    seconds = step + save_seconds * min(1, step / plan.output.checkpoint_seconds)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds_per_draw": seconds,
        "seconds_per_pair": np.median(pairs),
        "pairs_per_draw": seconds / np.median(pairs),
        "cg_iterations": rows["cg_iterations"].mean(),
        "setup_seconds": setup_seconds,
        "peak_gb": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("code")
    parser.add_argument("run_file", type=Path)
    parser.add_argument("--method", default="tuned")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--draws", type=int, default=20)
    parser.add_argument("--warmup", type=int, default=1)
    parser.add_argument("--resume", type=Path, help="a run folder whose first chain to go on from")
    if result := _time_draws(parser.parse_args()):
        print(json.dumps(result))
