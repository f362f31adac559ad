"""What a second core gives one chain, as a thread and as an MPI rank. Each does the same draws."""

import argparse
from pathlib import Path

from benchmarks.results import CODES, Results, simulated
from benchmarks.timing import measure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--preset", default="wmap")
    parser.add_argument("--draws", type=int, default=4)
    parser.add_argument("--codes", nargs="+", choices=CODES, default=CODES)
    flags = parser.parse_args()
    run_file = simulated(flags.preset, flags.out / flags.preset)
    results = Results(flags.out / "scaling.json")
    for code in flags.codes:
        warm = flags.out / flags.preset / code
        resume = warm if warm.exists() else None
        one, threads, ranks = (
            measure(code, run_file, draws=flags.draws, resume=resume, **layout)["seconds_per_draw"]
            for layout in ({"ranks": 1}, {"threads": 2}, {"ranks": 2})
        )
        gains = {"two_threads": one / threads, "two_ranks": one / ranks}
        results.add({"data": flags.preset, "code": code, "seconds_per_draw": one} | gains)


if __name__ == "__main__":
    main()
