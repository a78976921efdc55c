"""What does each heuristic buy? Switch it off, and fit again.

    python -m scripts.studies.ablation PROBLEM [HEURISTIC ...] [--seeds 3]

A benchmark problem gives effective draws for each second of processor time, warm-up included and
compiling not. A hard target gives the number of seeds on which the answer is ok and right.
"""

import argparse
import contextlib
import os
import time
import warnings
from unittest import mock

import numpy as np

from benchmarks import problems
from jmmc._sampling import proposal
from jmmc._sampling.modes import random_search
from jmmc._sampling.moves import independent
from scripts.studies import digests, hard_targets


def without_map(kind):
    return mock.patch.object(kind, "candidates", lambda s: [kind.identity(s.raw.shape[1])])


IN_TUNING = {
    "none": contextlib.nullcontext(),
    **{kind.__name__: without_map(kind) for group in proposal.MAPS for kind in group},
    "smooth": mock.patch.object(random_search, "_smoothed", lambda _, levels, count: levels[-1]),
}
COMPILED = {
    "guard": mock.patch.object(independent, "guard_share", lambda d: 0.0),
}


def speed(run, seeds, draws):
    ess = solves = seconds = 0
    for seed in range(seeds):
        start = time.process_time()
        result = run(seed=seed, draws=draws, progress=False)
        seconds += time.process_time() - start
        ess, solves = ess + result.summary()["ess"].min(), solves + result.info["solves"]
    return f"{ess / seconds:9,.0f} a second, {ess / solves:.4f} a solve"


def rightness(name, seeds):
    run, exact = getattr(hard_targets, name)(np.random.default_rng(0))
    results = [run(seed=seed, progress=False) for seed in range(seeds)]
    misses = [hard_targets.error(r.draws["x"], exact) for r in results if r.ok]
    right = sum(miss <= 1 for miss in misses)
    ess = sum(r.summary()["ess"].min() for r in results) / sum(r.info["solves"] for r in results)
    return (
        f"of {seeds}, {right} ok and right, {len(misses) - right} ok and wrong, {ess:.4f} a solve"
    )


def main():
    os.environ["JMMC_CACHE"] = "off"  # a stored program would not notice what is patched here
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=digests.NAMES)
    parser.add_argument("heuristics", nargs="*", default=[*IN_TUNING, *COMPILED])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--draws", type=int, default=1000)
    args, run = parser.parse_args(), None
    warnings.filterwarnings("ignore", "The result is not")
    for name in sorted(args.heuristics, key=lambda name: name in COMPILED):
        with (IN_TUNING | COMPILED)[name]:
            if args.problem in problems.PROBLEMS:
                if run is None or name in COMPILED:
                    run = digests.runner(args.problem)
                    run(draws=4, progress=False)
                found = speed(run, args.seeds, args.draws)
            else:
                found = rightness(args.problem, args.seeds)
        print(f"{args.problem}, without {name:12} {found}", flush=True)


if __name__ == "__main__":
    main()
