"""Run the benchmarks one after another, and write JSON, a table and a figure.

    python -m benchmarks.run [--out DIR] [--problem NAME] [PART ...]

The parts are published, climbing, solves, inference, proposals, command, scaling, tables,
populations, epidemic, assimilation, networks, hybrid and attainment.
The first two need the PEtab benchmark collection, in the folder $JMMC_PETAB.
Warfarin and the epidemic need their data, under $JMMC_CASES.
Samplers are compared over three seeds.
Parts and problems that are not named keep the figures already in DIR/results.json.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from importlib import metadata
from operator import itemgetter
from pathlib import Path

import numpy as np

from benchmarks import (
    assimilation,
    climbing,
    epidemic,
    hybrid,
    networks,
    problems,
    published,
    report,
    samplers,
    solves,
)

ROOT = Path(__file__).parent.parent
SEEDS = range(3)
NOW = object()  # as an argument of a worker: the moment of its start


def worker(*arguments, cache="off", seed=0):
    print(*(x for x in arguments[:3] if x is not NOW), file=sys.stderr, flush=True)
    env = os.environ | {"JMMC_CACHE": cache, "JMMC_BENCH_SEED": str(seed)}
    arguments = [time.time() if each is NOW else each for each in arguments]
    command = [sys.executable, "-m", "benchmarks.worker", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, env=env, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def seeded(*arguments):
    """The run of median speed, with the median of the waits, and all `runs`."""
    runs = [worker(*arguments, seed=seed) for seed in SEEDS]
    runs.sort(key=lambda run: run.get("ess_per_second") or run["ess"] / run["seconds"])
    waits = {"to_4000": np.median([run["to_4000"] for run in runs])} if "to_4000" in runs[0] else {}
    verdict = {"ok": all(run["ok"] for run in runs)} if "ok" in runs[0] else {}
    return runs[len(runs) // 2] | waits | verdict | {"runs": runs}


def run_solves():
    for name in solves.SYSTEMS:
        yield name, {m: worker("solve", name, m) for m in ("jmmc", "diffrax", "scipy", "c")}


def run_inference(names):
    for name in names:
        runs = {s: seeded("inference", name, s, NOW) for s in ("jmmc", *samplers.PEERS)}
        with tempfile.TemporaryDirectory() as cache:
            waits = [worker("first_fit", name, NOW, cache=cache)["to_4000"] for _ in range(4)]
        yield name, runs | {"jmmc": runs["jmmc"] | {"again": np.median(waits[1:])}}


def run_published():
    for name in published.names():
        for entrant in published.entrants(name):
            yield (
                f"{name}, {entrant}",
                seeded("posterior", name, entrant, NOW, published.CAP),
            )


def run_climbing():
    """The run of the median wait."""
    for name in climbing.BEST_KNOWN if "JMMC_PETAB" in os.environ else ():
        runs = {
            k: [worker("climb", name, k, NOW, seed=seed) for seed in SEEDS]
            for k in climbing.ENTRANTS
        }
        yield (
            name,
            {
                k: sorted(each, key=itemgetter("seconds"))[1] | {"runs": each}
                for k, each in runs.items()
            },
        )


def run_command():
    """`jmmc fit` from process start to its last figure, without and then with its cache."""
    problem = problems.lynx_hare()
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([problem.times, problem.data])
        np.savetxt(f"{folder}/pelts.csv", table, delimiter=",", header="t,hare,lynx", comments="")
        command = [
            sys.executable,
            "-m",
            "jmmc",
            "fit",
            ROOT / "scripts/predator_prey.py",
            "pelts.csv",
        ]
        for name in ("first", "cached"):
            start, env = time.perf_counter(), os.environ | {"JMMC_CACHE": folder}
            child = subprocess.Popen(
                [*command, "--no-progress"], cwd=folder, env=env, stdout=subprocess.DEVNULL
            )
            _, status, usage = os.wait4(child.pid, 0)
            found = {"seconds": time.perf_counter() - start, "ok": status == 0}
            yield name, found | {"peak_gb": usage.ru_maxrss / 2**20}


def run_scaling():
    sizes = {"base": (1024, 20, 4), "chains": (10240, 20, 4), "rows": (1024, 200, 4)}
    sizes["states"] = (1024, 20, 40)
    return ((name, worker("scaling", *size)) for name, size in sizes.items())


def run_tables():
    for kind in ("doses", "knots"):
        yield from ((f"{n:,} {kind}", worker("table", kind, n)) for n in (100, 1000))


def run_populations():
    for kind in ("linear", "michaelis-menten"):
        # These data suit the centred form. With a solver, the other takes NUTS over five minutes.
        entrants = ["jmmc", "centred"] + ["non-centred"] * (kind == "linear")
        yield f"100 subjects, {kind}", {k: seeded("population", kind, 100, k) for k in entrants}
    yield "1,000 subjects, linear", {"jmmc": worker("population", "linear", 1000, "jmmc-once")}
    if os.environ.get("JMMC_CASES"):
        entrants = ["jmmc", "non-centred"]
        yield (
            "warfarin, from process start",
            {k: seeded("warfarin", k, NOW) for k in entrants},
        )


def run_epidemic():
    for entrant in epidemic.ENTRANTS * ("JMMC_CASES" in os.environ):
        yield entrant, seeded("epidemic", entrant, NOW)


def run_assimilation():
    for entrant in assimilation.ENTRANTS:
        yield entrant, seeded("assimilation", entrant, NOW)


PARTS = {
    "published": lambda names: run_published(),
    "climbing": lambda names: run_climbing(),
    "solves": lambda names: run_solves(),
    "inference": run_inference,
    "proposals": lambda names: ((name, worker("proposals", name)) for name in names),
    "command": lambda names: run_command(),
    "scaling": lambda names: run_scaling(),
    "tables": lambda names: run_tables(),
    "populations": lambda names: run_populations(),
    "epidemic": lambda names: run_epidemic(),
    "assimilation": lambda names: run_assimilation(),
    "networks": lambda names: ((name, worker("network", name)) for name in networks.names()),
    "hybrid": lambda names: ((name, worker("hybrid", name)) for name in hybrid.CASES),
    "attainment": lambda names: [("10,000 subjects", worker("attainment"))],
}


def machine():
    cpuinfo, name = Path("/proc/cpuinfo"), platform.processor()
    if cpuinfo.exists():
        lines = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        name = lines[0].split(":")[1].strip() if lines else name
    packages = ("jmmc", "jax", "diffrax", "numpyro", "blackjax", "emcee", "numba", "scipy")
    packages += ("nautilus-sampler", "pocomc", "pypesto", "fides")
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    versions = {"python": platform.python_version()} | {p: installed.get(p) for p in packages}
    return {"hardware": f"{os.cpu_count()} cores of {name}", "versions": versions}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(PARTS))
    parser.add_argument("--out", type=Path, default=Path("jmmc-bench"))
    parser.add_argument("--problem", action="append", choices=problems.PROBLEMS)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"unknown parts {sorted(unknown)}; use some of {list(PARTS)}")
    args.out.mkdir(parents=True, exist_ok=True)
    path = args.out / "results.json"
    results = (json.loads(path.read_text()) if path.exists() else {}) | machine()
    parts, names = args.parts or list(PARTS), args.problem or list(problems.PROBLEMS)
    if {"inference", "proposals"} & set(parts):
        known = results.setdefault("truth", {})
        known |= {name: worker("truth", name) for name in names if name not in known}
    for name in parts:
        for row, found in PARTS[name](names):
            results.setdefault(name, {})[row] = found
            path.write_text(json.dumps(results, indent=1))
    (args.out / "results.md").write_text(table := report.tables(results))
    print(table)
    if "inference" in results:
        report.figure(results).savefig(args.out / "speed.png", dpi=100)


if __name__ == "__main__":
    main()
