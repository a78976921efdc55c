"""Print a digest of the draws of each benchmark problem and hard target, on one seed.

    python -m scripts.studies.digests [NAME ...]

A change that should not alter behaviour must leave every line as it is, on the same machine.
"""

import functools
import hashlib
import sys
import warnings

import numpy as np

import jmmc
from benchmarks import problems, samplers
from scripts.studies import hard_targets


def runner(name):
    """A function from the options of `fit` or `sample` to a result."""
    if name in problems.PROBLEMS:
        return functools.partial(jmmc.fit, *samplers.jmmc_model(problems.PROBLEMS[name]()))
    return getattr(hard_targets, name)(np.random.default_rng(0))[0]


NAMES = [*problems.PROBLEMS, *(target.__name__ for target in hard_targets.TARGETS)]

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "The result is not")
    for name in sys.argv[1:] or NAMES:
        result = runner(name)(progress=False)
        digest = hashlib.sha256(b"".join(x.tobytes() for x in result.draws.values()))
        print(f"{name:16} {digest.hexdigest()[:16]} {result.ok} {result.log_evidence}", flush=True)
