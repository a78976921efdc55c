"""Tables and a figure from the measurements. A wrong answer scores nothing."""

import numpy as np
from matplotlib.figure import Figure

from benchmarks.samplers import PEERS, PROPOSALS


def is_right(run, truth):
    allowed = 0.05 + 4 * np.sqrt(1 / run["ess"] + 1 / truth["ess"])
    mean, sd = np.array(truth["mean"]), np.array(truth["sd"])
    return bool(
        (abs(run["mean"] - mean) < allowed * sd).all()
        and (abs(run["sd"] / sd - 1) < 2 * allowed).all()
    )


def score(run, truth):
    return run["ess_per_second"] * all(is_right(each, truth) for each in run.get("runs", [run]))


def _rate(score):
    return f"{score:,.{int(score < 10)}f}" if score else "wrong"


def _table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        [f"### {title}", "", *("| " + " | ".join(map(str, line)) + " |" for line in lines), ""]
    )


def _solves(results):
    rows = []
    for system, methods in results.items():
        for kind in ("value", "gradient"):
            truth = methods["diffrax"][kind]["answer"]
            times = {
                name: found[kind]["microseconds"]
                if np.allclose(found[kind]["answer"], truth, 1e-5, 1e-5)
                else np.inf
                for name, found in methods.items()
                if kind in found
            }
            cells = [f"{times[name]:,.1f}" if name in times else "" for name in methods]
            limit = f"{times['jmmc'] / times['c']:.1f}" if "c" in times else ""
            rows.append(
                [f"{system}, {kind}", *cells, f"{times['diffrax'] / times['jmmc']:.1f}", limit]
            )
    return _table("Solves, µs each", ["", *methods, "diffrax / jmmc", "jmmc / c"], rows)


def _inference(results):
    rates, waits = [], []
    for name, runs in results["inference"].items():
        scores = {sampler: score(run, results["truth"][name]) for sampler, run in runs.items()}
        best = max(scores[peer] for peer in PEERS)
        ratio = f"{scores['jmmc'] / best:.1f}" if best else "no peer was right"
        rates.append([name, *map(_rate, scores.values()), ratio])
        times = [f"{runs[k]['to_4000']:,.1f}" if s else "wrong" for k, s in scores.items()]
        waits.append([name, f"{runs['jmmc']['again']:.1f}", *times])
    return "\n".join(
        [
            _table("Smallest bulk ESS per second", ["", *runs, "jmmc / best peer"], rates),
            _table(
                "Seconds from process start to 4,000 effective draws",
                ["", "jmmc, cached", *runs],
                waits,
            ),
        ]
    )


def _published(results):
    """A peer's rate counts even if its answer differs from ours."""
    rows = []
    for key, run in results.items():
        ours = results[key.split(",")[0] + ", jmmc"]
        (low, median, high), rate = np.array(ours["quantiles"]), run["ess"] / run["seconds"]
        gap = np.max(np.abs(run["quantiles"][1] - median) / (high - low) * 2)
        ratio = ours["ok"] * ours["ess"] / ours["seconds"] / rate
        evidence = "" if run["log_evidence"] is None else f"{run['log_evidence']:.2f}"
        against = ["", ""] if run is ours else [f"{gap:.2f}", f"{ratio:,.1f}"]
        rows.append(
            [key, f"{run['seconds']:.0f}", f"{run['ess']:,.0f}", f"{rate:,.2f}", evidence, *against]
        )
    header = ["", "seconds", "ESS", "a second", "log evidence", "medians off, sd", "jmmc / peer"]
    return _table("Published posteriors, from process start", header, rows)


def _proposals(results):
    rows = []
    for name, runs in results["proposals"].items():
        truth = results["truth"][name]
        rows.append([name, *(_rate(score(run, truth)) for run in map(runs.get, PROPOSALS))])
    return _table("Our proposals, ESS per second with 200 draws a chain", ["", *PROPOSALS], rows)


def _timings(title, runs):
    rows = [
        [name, f"{r['seconds']:.1f}", f"{r['peak_gb']:.2f}", r["ok"]] for name, r in runs.items()
    ]
    return _table(title, ["", "seconds", "peak GB", "ok"], rows)


def _events(runs):
    rows = [[k, f"{r['compiling']:.1f}", f"{1000 * r['solving']:.0f}"] for k, r in runs.items()]
    return _table("Doses and knots", ["", "first call, s", "256 solves, ms"], rows)


def _agree(*runs):
    """Whether the moments of two runs differ by no more than their Monte Carlo errors."""
    ours, theirs = (np.array(list(run["moments"].values())).T for run in runs)
    truth = {"mean": theirs[0], "sd": theirs[1], "ess": runs[1]["ess"]}
    return is_right({"mean": ours[0], "sd": ours[1], "ess": runs[0]["ess"]}, truth)


def _populations(results):
    rows = []
    for name, runs in results.items():
        ours, forms, ratio = runs["jmmc"], ("centred", "non-centred"), ""
        cells = [_rate(runs[k]["ess_per_second"]) if k in runs else "" for k in forms]
        if peers := [runs[k] for k in forms if k in runs]:
            best = max(peers, key=lambda run: run["ess_per_second"])
            ratio = f"{ours['ess_per_second'] / best['ess_per_second']:.1f}"
            ratio = ratio if _agree(ours, best) else "they disagree"
        costs = [f"{ours.get('first_seconds', ours['seconds']):.0f}", f"{ours['peak_gb']:.1f}"]
        costs.append(f"{1e6 * ours['sweep']:.0f}" if "sweep" in ours else "")
        rate = _rate(ours["ok"] * ours["ess_per_second"])
        long = _rate(ours["long"]) if "long" in ours else ""
        rows.append([name, rate, long, *cells, ratio, *costs])
    header = [
        "",
        "jmmc",
        "with 1,000 draws",
        "NUTS, centred",
        "non-centred",
        "ratio",
        "first fit, s",
        "GB",
        "sweep, µs",
    ]
    return _table("Populations: smallest shared ESS per second", header, rows)


def _networks(runs):
    rows = [
        [
            *("mass action" if name.isdigit() else name, r["states"]),
            *(f"{r['jmmc']:,.0f}", f"{r['cvode']:,.0f}"),
            f"{r['cvode'] / r['jmmc']:.1f}" if r["ok"] else "wrong",
            *(f"{r['compiling']:.0f}", f"{r['peak_gb']:.1f}"),
        ]
        for name, r in runs.items()
    ]
    header = ["", "states", "jmmc", "CVODE", "ratio", "first call, s", "GB"]
    return _table("Stiff networks, µs of one core for a solve", header, rows)


def _hybrid(runs):
    rows = []
    for name, run in runs.items():
        ours, peer = run["jmmc"]["microseconds"], run["peer"]["microseconds"]
        ratio = f"{peer / ours:.1f}" if run["jmmc"]["ok"] and run["peer"]["ok"] else "wrong"
        rows.append([name, f"{ours:,.0f}", f"{peer:,.0f}", ratio])
    header = ["", "jmmc", "peer", "ratio"]
    return _table("Delays and events, µs of one core for a solve", header, rows)


def _epidemic(runs):
    rows = [
        [
            *(name, f"{r['seconds']:.0f}", f"{r['ess']:,.0f}", f"{r['ess_per_second']:.0f}"),
            *(r.get("ok", ""), "{:.3f} ({:.3f})".format(*r["moments"]["step"])),
        ]
        for name, r in runs.items()
    ]
    header = ["", "seconds", "smallest ESS", "a second", "ok", "mean (sd) of step"]
    return _table("An epidemic under a random walk, from process start", header, rows)


def _assimilation(runs):
    rows = [
        [
            *(name, f"{r['seconds']:.0f}", f"{r['ess']:,.0f}", f"{r['ess_per_second']:.0f}"),
            *(r.get("ok", ""), r.get("micro", ""), _agree(r, runs["NUTS"])),
        ]
        for name, r in runs.items()
    ]
    header = ["", "seconds", "smallest ESS", "a second", "ok", "micro move", "agrees with NUTS"]
    return _table("Lorenz-96 with an unknown first state, from process start", header, rows)


def _climbing(results):
    rows = [
        [name, *(f"{'' if r['ok'] else 'over '}{r['seconds']:.0f}" for r in runs.values())]
        for name, runs in results.items()
    ]
    header = ["", *next(iter(results.values()))]
    return _table("Seconds to come within 10 of the best known log likelihood", header, rows)


def tables(results):
    versions = ", ".join(f"{name} {version}" for name, version in results["versions"].items())
    parts = [f"{results['hardware']}; {versions}.\n"]
    parts += [_published(results["published"])] if "published" in results else []
    parts += [_climbing(results["climbing"])] if "climbing" in results else []
    parts += [_solves(results["solves"])] if "solves" in results else []
    parts += [_inference(results)] if "inference" in results else []
    parts += [_proposals(results)] if "proposals" in results else []
    titles = {"command": "`jmmc fit` on lynx and hare", "scaling": "At ten times the size"}
    titles["attainment"] = "Target attainment"
    parts += [_timings(title, results[name]) for name, title in titles.items() if name in results]
    parts += [_events(results["tables"])] if "tables" in results else []
    parts += [_populations(results["populations"])] if "populations" in results else []
    parts += [_epidemic(results["epidemic"])] if "epidemic" in results else []
    parts += [_assimilation(results["assimilation"])] if "assimilation" in results else []
    parts += [_networks(results["networks"])] if "networks" in results else []
    parts += [_hybrid(results["hybrid"])] if "hybrid" in results else []
    return "\n".join(parts)


def figure(results):
    figure = Figure((8, 3.8), layout="constrained")
    axis, races = figure.subplots(), results["inference"]
    for i, sampler in enumerate(next(iter(races.values()))):
        scores = [score(runs[sampler], results["truth"][name]) for name, runs in races.items()]
        bars = axis.bar(np.arange(len(races)) + 0.2 * i - 0.3, scores, 0.2, label=sampler, log=True)
        axis.bar_label(bars, list(map(_rate, scores)), fontsize=7)
    axis.set_xticks(range(len(races)), list(races))
    axis.set_ylabel("effective draws per second")
    axis.set_title(f"{results['hardware']}, JAX {results['versions']['jax']}", fontsize=9)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
