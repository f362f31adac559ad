"""Independent samples per second at the worst multipole, for each code and method.

First chains are run, or resumed, for their autocorrelation times. Then one of them goes on alone,
on one core, for its cost. Run nothing else on the machine.
"""

import argparse
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.results import CODES, Results, simulated
from benchmarks.timing import measure
from shared.posterior.diagnostics import tau

#: The draws in each of two chains, for τ. The published method is too slow for chains at nside
#: 512, so only its cost is taken there.
CHAIN_DRAWS = {
    ("deep", "tuned"): 500,
    ("lowres-v1", "tuned"): 600,
    ("lowres-v1", "paper"): 200,
    ("wmap-v1", "tuned"): 200,
    ("wmap", "tuned"): 100,
    ("wmap", "paper"): 0,
}


def benchmark(out: Path, preset: str, code: str, method: str, draws: int) -> dict[str, Any]:
    run_file = simulated(preset, out / preset)
    row: dict[str, Any] = {"data": preset, "code": code, "method": method}
    mixing = dict.fromkeys(("draws", "tau_median", "tau_worst", "worst_ell"))
    if not draws:
        cost = measure(code, run_file, method=method, warmup=0, draws=1)
        return row | cost | mixing | {"independent_per_second": None}
    # The same place as `crosscheck run PRESET --out OUT/PRESET`, so either can use the other's.
    folder = out / preset / (code if method == "tuned" else f"{code}-{method}")
    cl = import_module(code).sample(run_file, out=folder, draws=draws, method=method)[
        "posterior/cl"
    ]
    times = tau(cl.values)
    worst = int(np.argmax(times))
    found = (cl[..., 0].size, float(np.median(times)), float(times[worst]), int(cl.ell[worst]))
    cost = measure(code, run_file, method=method, resume=folder)
    speed = 1 / (found[2] * cost["seconds_per_draw"])
    return row | cost | dict(zip(mixing, found, strict=True)) | {"independent_per_second": speed}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--presets", nargs="+", choices=sorted({name for name, _ in CHAIN_DRAWS}))
    parser.add_argument("--codes", nargs="+", choices=CODES, default=CODES)
    flags = parser.parse_args()
    results = Results(flags.out / "speed.json")
    for (preset, method), draws in CHAIN_DRAWS.items():
        if not flags.presets or preset in flags.presets:
            for code in flags.codes:
                results.add(benchmark(flags.out, preset, code, method, draws))


if __name__ == "__main__":
    main()
