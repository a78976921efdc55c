"""Default fits of published PEtab problems, and a second one to check each that is ok.

    python -m scripts.studies.petab_fits FOLDER [NAME ...] [--seconds 300] [--log FILE]

Each fit has a process of its own, no stored programs and no hints, and is stopped at the time
limit. The second has another seed, and the nominal values as a hint. Fits that the log has are
passed over.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

_EVIDENCE, _MEDIAN = 0.7, 0.15  # the most that two fits may differ: in the logarithm, and in sds


def fit(path, is_second):
    import jmmc

    problem = jmmc.read_petab(path)
    options = {"seed": 1, "hints": [problem.nominal]} if is_second else {}
    with warnings.catch_warnings(action="ignore"):
        result = jmmc.fit(problem.model, problem.data, progress=False, **options)
    draws = np.stack([x.ravel() for x in result.draws.values()])
    # On the logarithmic scale too, as a rate's long tail makes its plain sd too lenient a unit.
    both = np.concatenate([draws, np.log(draws[(draws > 0).all(1)])])
    found = {"ok": result.ok, "warnings": result.warnings, "evidence": result.log_evidence}
    found |= {"parameters": len(draws), "ess": float(result.summary()["ess"].min())}
    return found | {"median": np.median(both, 1).tolist(), "sd": both.std(1).tolist()}


def in_a_process(path, is_second, seconds):
    command = [sys.executable, "-m", __spec__.name, path, "--one", str(int(is_second))]
    began, env = time.perf_counter(), os.environ | {"JMMC_CACHE": "off"}
    try:
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return {"ok": False, "warnings": ["Stopped at the time limit."], "seconds": seconds}
    if done.returncode:
        found = {"ok": False, "warnings": done.stderr.splitlines()[-1:]}
    else:
        found = json.loads(done.stdout.splitlines()[-1])
    return found | {"seconds": time.perf_counter() - began}


def line_of(first, second):
    if not first["ok"]:
        return f"not ok after {first['seconds']:.0f} s: {' '.join(first['warnings'])[:200]}"
    line = f"ok in {first['seconds']:.0f} s, evidence {first['evidence']:.2f}; "
    if not second["ok"]:
        return f"{line}the second fit is {line_of(second, None)}"
    gap = abs(second["evidence"] - first["evidence"])
    shift = np.max(np.abs(np.subtract(first["median"], second["median"])) / first["sd"])
    verdict = "agrees" if gap <= _EVIDENCE and shift <= _MEDIAN else "DISAGREES"
    return f"{line}the second fit {verdict}: {gap:.2f} in the evidence, {shift:.2f} sd in a median"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--log", type=Path, default=Path("petab_fits.log"))
    parser.add_argument("--one", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one is not None:
        return print(json.dumps(fit(options.folder, options.one)))
    options.log.touch()
    done = dict(map(json.loads, options.log.read_text().splitlines()))

    def logged(path, is_second):
        if (key := path.stem + ", again" * is_second) not in done:
            done[key] = in_a_process(path, is_second, options.seconds * (1 + is_second))
            with options.log.open("a") as log:
                print(json.dumps([key, done[key]]), file=log)
        return done[key]

    for name in options.names or [""]:
        for path in sorted(options.folder.rglob(f"{name}*.yaml")):
            first = logged(path, False)
            print(path.stem, line_of(first, first["ok"] and logged(path, True)), flush=True)


if __name__ == "__main__":
    main()
