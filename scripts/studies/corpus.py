"""Default fits of every reference case with an ODE, and of every published PEtab problem.

    JMMC_CASES=... JMMC_PETAB=... python -m scripts.studies.corpus [NAME ...] [--seconds 300]

Each fit has a process of its own, no stored programs and no hints, and is stopped at the time
limit. Its line of the table says whether it was ok, whether it was right, and how long it took
from the start of its process. Fits that the log already has are not run again.

A case is right if its means, sds and log evidence match the reference. A PEtab problem has no
reference posterior, so it is right if its draws reach the best known fit. With --again it must
also agree with a second fit, which has another seed and the nominal values as a hint.

--limit gives each fit that many `seconds=`, and --approximate makes it an approximation.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))  # the cases are written there

SINGLE_CASES = "lynx_hare", "boarding_school", "drug_elimination", "cholera", "theophylline"
SINGLE_CASES += "boehm", "lung", "herg", "seir_walk", "seir_random_walk"
SINGLE_CASES += ("blowflies",)
POPULATION_CASES = "phenobarbital", "warfarin", "mavoglurant", "warfarin_pkpd"
# The highest known log likelihoods, from Grein et al. (2026) and the benchmark of Fides.
BEST_KNOWN = {
    **{"Armistead": 301.92, "Bachmann": 418.41, "Blasi": 1090.56, "Boehm": -138.22},
    **{"Borghans": 130.4, "Brannmark": -141.82, "Bruno": 46.69, "Crauste": -190.46},
    **{"Elowitz": 65.64, "Fiedler": 58.58, "Fujita": 66.58, "Laske": -276.05},
    **{"Oliveira": -7904.93, "Perelson": -222.28, "Raia": -345.31, "SalazarCavazos": -366.86},
    **{"Sneyd": 319.79, "Weber": -296.20, "Zheng": 293.71},
}
MEAN_ERROR = 0.15  # in the reference's sds; of a median too
SD_ERROR = 0.15  # as a share
EVIDENCE_ERROR = 0.7
WITHOUT_VARIANCE = {"K_m", "V_m"}  # of drug_elimination: their medians are compared
SWAPPABLE = [("tktr", "tka"), ("om_ktr", "om_ka")]  # of warfarin_pkpd: its reference pools them


def petab_problems():
    paths = sorted(Path(os.environ["JMMC_PETAB"], "problems").glob("*/*.yaml"))
    return {path.stem.split("_")[0]: path for path in paths}


def fit_of(name, is_second):
    """A function that makes the default fit."""
    import cases
    import population_cases

    import jmmc

    if name in population_cases.POPULATIONS:
        return functools.partial(population_cases.fit_population, name)
    if name in SINGLE_CASES + POPULATION_CASES:
        return getattr(cases if name in SINGLE_CASES else population_cases, name)
    problem = jmmc.read_petab(petab_problems()[name])
    options = {"seed": 1, "hints": [problem.nominal]} if is_second else {}
    return functools.partial(jmmc.fit, problem.model, problem.data, **options)


def against_reference(result, name):
    """Whether the posterior matches the case's reference, and the largest differences."""
    import cases

    known, draws = cases.reference(name.replace("_random", "")), dict(result.draws)
    if name == "theophylline":  # the reference leaves out a mirror mode of weight 2e-5
        draws = {key: x[draws["ka"] > draws["ke"]] for key, x in draws.items()}
    for pair in (pair for pair in SWAPPABLE if pair[0] in draws):
        draws |= dict.fromkeys(pair, np.concatenate([draws[key] for key in pair]))
    means, sds = [0.0], [0.0]
    for key, expected in known["parameters"].items():
        parameter, _, index = key.removesuffix("]").partition("[")
        x = draws[parameter][..., int(index)] if index else draws[parameter]
        if key in WITHOUT_VARIANCE:  # near the median, a share of 0.4 is one sd of a normal law
            means.append(abs((x < expected["q50"]).mean() - 0.5) / 0.4)
        else:
            means.append(abs(x.mean() - expected["mean"]) / expected["sd"])
            sds.append(abs(x.std() / expected["sd"] - 1))
    is_right = max(means) <= MEAN_ERROR and max(sds) <= SD_ERROR
    detail = f"means within {max(means):.2f} sd, sds within {max(sds):.0%}"
    if "log_evidence" in known and result.log_evidence is not None:
        gap = abs(result.log_evidence - known["log_evidence"])
        is_right, detail = is_right and gap <= EVIDENCE_ERROR, f"{detail}, evidence {gap:.2f}"
    return bool(is_right), detail


def against_best_fit(result, name):
    """Whether the draws reach the best known fit, and by how much the best of them misses it.

    A typical draw of d parameters lies d / 2 below its mode, so the best may lie that far at most.
    """
    if name not in BEST_KNOWN:
        return None, "no best fit is known"
    pointwise = result.to_datatree()["log_likelihood"].to_dataset()
    totals = sum(x.sum(x.dims[2:]) for x in pointwise.data_vars.values())
    gap = BEST_KNOWN[name] - float(totals.max())
    return bool(gap <= len(result.draws) / 2), f"{gap:.1f} below the best known fit"


def run_one(name, options):
    import jmmc

    verb = jmmc.approximate if options.approximate else jmmc.fit
    limit = {"seconds": options.limit} if options.limit else {}
    with warnings.catch_warnings(action="ignore"), mock.patch.object(jmmc, "fit", verb):
        result = fit_of(name, options.again)(progress=False, **limit)
    found = {
        "ok": result.ok,
        "seconds": time.time() - options.began,
        "evidence": result.log_evidence,
    }
    if options.limit and not result.ok:
        return found | {"right": None, "detail": result.warnings[0]}
    if name == "boehm" or name not in SINGLE_CASES + POPULATION_CASES:
        found["right"], detail = against_best_fit(result, "Boehm" if name == "boehm" else name)
        draws = np.stack([x.ravel() for x in result.draws.values()])
        # A rate's long tail makes its plain sd too lenient a unit, so logarithms count too.
        both = np.concatenate([draws, np.log(draws[(draws > 0).all(1)])])
        found |= {"median": np.median(both, 1).tolist(), "sd": both.std(1).tolist()}
    else:
        found["right"], detail = against_reference(result, name)
    return found | {"detail": " ".join([detail + ".", *result.warnings])}


def in_a_process(name, is_second, options):
    seconds = options.seconds * (1 + is_second)
    command = [sys.executable, "-m", __spec__.name, name, "--began", str(time.time())]
    command += ["--approximate"] * options.approximate
    command += ["--limit", str(options.limit)] if options.limit else []
    failure = {"ok": False, "right": None, "seconds": seconds}
    began, env = time.time(), os.environ | {"JMMC_CACHE": "off"}
    try:
        done = subprocess.run(
            command + ["--again"] * is_second,
            env=env,
            capture_output=True,
            text=True,
            timeout=seconds,
        )
    except subprocess.TimeoutExpired:
        return failure | {"detail": "Stopped at the time limit."}
    if done.returncode:
        last_line = "".join(done.stderr.splitlines()[-1:])
        return failure | {"seconds": time.time() - began, "detail": last_line}
    return json.loads(done.stdout.splitlines()[-1])


def with_second_fit(first, second):
    if not second["ok"]:
        return first | {"right": False, "detail": f"The second fit is not ok: {second['detail']}"}
    gap = abs(second["evidence"] - first["evidence"])
    shift = np.max(np.abs(np.subtract(first["median"], second["median"])) / first["sd"])
    agrees = bool(gap <= EVIDENCE_ERROR and shift <= MEAN_ERROR)
    detail = f"A second fit differs by {gap:.2f} in the evidence and {shift:.2f} sd in a median"
    return first | {
        "right": agrees and first["right"] is not False,
        "detail": f"{detail}; {first['detail']}",
    }


def line_of(name, found):
    words = {True: "yes", False: "NO", None: "-"}
    evidence = "-" if found.get("evidence") is None else f"{found['evidence']:.2f}"
    columns = name, words[found["ok"]], words[found["right"]], f"{found['seconds']:.0f}", evidence
    return "| " + " | ".join([*columns, found["detail"][:150]]) + " |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--again", action="store_true")
    parser.add_argument("--limit", type=float)
    parser.add_argument("--approximate", action="store_true")
    parser.add_argument("--log", type=Path, default=Path("corpus.log"))
    parser.add_argument("--began", type=float, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.began:
        return print(json.dumps(run_one(options.names[0], options)))
    for name in {"JMMC_CASES", "JMMC_PETAB"} - os.environ.keys():
        parser.error(f"{name} is not set; give it the folder of the reference files.")
    known = [*SINGLE_CASES, *POPULATION_CASES, *petab_problems()]
    for name in set(options.names) - set(known):
        parser.error(f"there is no problem {name!r}; choose among {', '.join(known)}.")
    options.log.touch()
    done = dict(map(json.loads, options.log.read_text().splitlines()))

    def logged(name, is_second):
        if (key := name + ", again" * is_second) not in done:
            done[key] = in_a_process(name, is_second, options)
            with options.log.open("a") as log:
                print(json.dumps([key, done[key]]), file=log)
        return done[key]

    print("| Problem | ok | right | seconds | log evidence | |\n" + "| --- " * 6 + "|", flush=True)
    for name in options.names or known:
        found = logged(name, False)
        if options.again and found["ok"] and name in petab_problems():
            found = with_second_fit(found, logged(name, True))
        print(line_of(name, found), flush=True)


if __name__ == "__main__":
    main()
