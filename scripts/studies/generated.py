"""Is `ok` ever wrong on ordinary models? Default fits of random problems, against quadrature.

    python -m scripts.studies.generated FIRST LAST [--log FILE]

It fits the problems with seeds from FIRST up to LAST. With --log it resumes where it stopped, and
several processes may share the file. The exit status is 1 if a fit is ok and wrong, or if fewer
than 97% are ok and right.
"""

import argparse
import json
import os
import time
import warnings
from pathlib import Path

import jax
import numpy as np

import jmmc
from scripts.studies import quadrature
from scripts.studies.generated_problems import PER_MODEL, problem

MEAN_ERROR, SD_ERROR = 0.1, 0.1  # in sds, and as a share
OK_AND_RIGHT = 0.97


def misses(result, truth):
    """Each error as a share of what is allowed, for the parameters and their logarithms.

    Under a very heavy tail not even exact draws give the sd to 10%. An sd whose Monte Carlo error
    would be over a quarter of that is returned as None.
    """
    found, ess = {}, result.summary()["ess"].min()
    for name, (mean, sd, kurtosis) in truth.items():
        x = result.draws[name.removeprefix("log ")]
        x = np.log(x) if name.startswith("log ") else x
        found[f"mean of {name}"] = float(abs(x.mean() - mean) / sd / MEAN_ERROR)
        can_tell = (kurtosis - 1) / 4 < ess * (SD_ERROR / 4) ** 2
        found[f"sd of {name}"] = float(abs(x.std() / sd - 1) / SD_ERROR) if can_tell else None
    return found


def outcome(seed):
    case = problem(seed)
    truth = quadrature.moments(case.priors, case.log_likelihood)
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The result is not")
        result = jmmc.fit(case.model, case.data, progress=False)
    found = misses(result, truth)
    worst = max(found, key=lambda name: found[name] or 0)
    return {
        "seed": seed,
        "name": case.name,
        "ok": result.ok,
        "worst": worst,
        "miss": found[worst],
        "untold": [name for name in found if found[name] is None],
        "warnings": [text[:70] for text in result.warnings],
        "seconds": time.perf_counter() - start,
    }


def logged(path):
    lines = path.read_text().splitlines() if path and path.exists() else []
    return {row["seed"]: row for row in map(json.loads, lines)}


def main():
    os.environ["JMMC_CACHE"] = "off"  # no model comes twice
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int)
    parser.add_argument("last", type=int)
    parser.add_argument("--log", type=Path)
    args, rows = parser.parse_args(), []
    for seed in range(args.first, args.last):
        if not (row := logged(args.log).get(seed)):
            row = outcome(seed)
            if (seed + 1) % (10 * PER_MODEL) == 0:
                jax.clear_caches()  # hundreds of programs would use up the process's memory maps
            if args.log:
                with args.log.open("a") as file:
                    print(json.dumps(row), file=file)
        rows.append(row)
        line = "{seed} {name:52} ok {ok!s:5} error/allowed {miss:.2f} ({worst}) {seconds:.0f} s"
        print(line.format(**row), *row["warnings"], flush=True)
    right = sum(row["ok"] and row["miss"] <= 1 for row in rows)
    wrong = sum(row["ok"] for row in rows) - right
    print(f"{len(rows)} problems: {right} ok and right, {wrong} ok and wrong")
    print(
        f"{sum(bool(row['untold']) for row in rows)} have an sd that no sample of that size tells"
    )
    return int(wrong > 0 or right < OK_AND_RIGHT * len(rows))


if __name__ == "__main__":
    raise SystemExit(main())
