"""How far the chains are: bars on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from shared.commands import log
from shared.run.plan import Plan

#: Told a chain's number and the steps that it has taken, warm-up included.
Report = Callable[[int, int], None]

_LINE_SECONDS = 30.0


@contextmanager
def show_progress(plan: Plan, *, plain: bool = False) -> Iterator[Report]:
    if plain or not sys.stderr.isatty() or not log.isEnabledFor(logging.INFO):
        yield _Lines(plan)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeRemainingColumn

    total = plan.sampler.warmup + plan.sampler.draws
    columns = ("{task.description}", BarColumn(), "{task.fields[at]}", TimeRemainingColumn())
    # No refreshing thread: workers are forked while the bars are up.
    with Progress(*columns, console=Console(stderr=True), auto_refresh=False) as bars:
        tasks = [
            bars.add_task(f"chain {n}", total=total, at="") for n in range(plan.sampler.chains)
        ]

        def report(chain: int, steps: int) -> None:
            bars.update(tasks[chain], completed=steps, at=_position(plan, steps), refresh=True)

        yield report


class _Lines:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._last: dict[int, tuple[float, int]] = {}

    def __call__(self, chain: int, steps: int) -> None:
        now, left = time.monotonic(), self._plan.sampler.warmup + self._plan.sampler.draws - steps
        if chain not in self._last:
            self._last[chain] = now, steps
            if left <= 0:
                log.info("chain %d: has %d draws already", chain, steps - self._plan.sampler.warmup)
            elif steps:
                log.info("chain %d: resuming at %s", chain, _position(self._plan, steps))
        then, before = self._last[chain]
        if steps > before and (now - then >= _LINE_SECONDS or left == 0):
            self._last[chain] = now, steps
            pace = (now - then) / (steps - before)
            rest = f", {timedelta(seconds=round(left * pace))} to go" if left else ""
            log.info(
                "chain %d: %s, %.3g s a draw%s", chain, _position(self._plan, steps), pace, rest
            )


def _position(plan: Plan, steps: int) -> str:
    warmup = plan.sampler.warmup
    if steps < warmup:
        return f"warm-up {steps}/{warmup}"
    return f"draw {steps - warmup}/{plan.sampler.draws}"
