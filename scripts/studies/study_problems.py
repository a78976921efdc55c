"""Random problems of a study's size: 4 to 40 parameters, and up to thousands of rows.

The seed decides the family, its size, the width of the priors, and the truth, which is a draw from
those priors. So over many problems the truth's ranks among right draws are uniform.
A data set is drawn again only for what its values show, which leaves that so.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro import distributions as dist

import jmmc

MOST_TRIES = 50


@dataclass
class Family:
    name: str
    model: dict  # the arguments of jmmc.Model, without the priors
    priors: dict
    design: object  # the times, or a table
    is_usable: object = lambda data: True  # whether a modeller would fit such data at all
    options: dict = field(default_factory=dict)


def around(rng, usual, widest=1.5):
    """A prior for a positive parameter. Some are vague, over up to four decades."""
    width = rng.uniform(0.4, widest)
    if rng.random() < 0.35:
        return dist.LogUniform(usual * np.exp(-3 * width), usual * np.exp(3 * width))
    return dist.LogNormal(np.log(usual), width)


def epidemic(rng):
    """SEIR with counts, and a transmission rate that changes from knot to knot."""
    days, knots = int(rng.integers(50, 140)), int(rng.choice([1, 2, 4, 8, 14, 22, 32]))
    places, people = np.linspace(0, days, knots + 1), 10 ** rng.uniform(5, 7)

    def rhs(t, y, p):
        log_r = jnp.log(p["R0"]) + jnp.append(0, jnp.cumsum(p["change"]))
        new = jnp.exp(jnp.interp(t, places, log_r)) * p["recovery"] * y[0] * y[2] / people
        return -new, new - y[1] / 3, y[1] / 3 - p["recovery"] * y[2], y[1] / 3

    def observe(t, y, p):
        return {"cases": dist.NegativeBinomial2(p["reported"] * y[3] + 0.1, p["phi"])}

    priors = {
        "R0": dist.LogNormal(np.log(2), 0.3),
        "change": dist.Normal(-0.5 / knots, 0.6 / knots**0.5).expand([knots]),
        "recovery": dist.LogNormal(np.log(0.25), 0.3),
        "reported": dist.Beta(2.0, 3.0),
        "i0": around(rng, 20),
        "phi": around(rng, 20, 0.8),
    }
    model = {"rhs": rhs, "observe": observe, "accumulators": {3: 1}}
    model["initial"] = lambda p: (people, p["i0"], p["i0"], 0.0)
    times = np.arange(1.0, days + 1)
    return Family("epidemic", model, priors, times, lambda data: data["cases"].sum() > 500)


def kinetics(rng):
    """A chain of conversions. Some saturate or run back, and some species are not measured."""
    n = int(rng.choice([2, 3, 4, 6, 9, 13]))
    saturates, reverses = rng.random((2, n)) < 0.3
    seen = [i for i in range(n + 1) if i == n or rng.random() < 0.7]

    def rhs(t, y, p):
        flows = [
            p[f"k{i}"] * y[i] / (1 + y[i] / p[f"K{i}"] if saturates[i] else 1)
            - (p[f"b{i}"] * y[i + 1] if reverses[i] else 0)
            for i in range(n)
        ]
        return tuple(a - b for a, b in zip([0, *flows], [*flows, p["loss"] * y[n]], strict=True))

    def observe(t, y, p):
        return {f"y{i}": dist.Normal(y[i], p["sigma"]) for i in seen}

    priors = {f"k{i}": around(rng, n / 2) for i in range(n)}
    priors |= {f"K{i}": around(rng, 0.5) for i in np.flatnonzero(saturates)}
    priors |= {f"b{i}": around(rng, n / 8) for i in np.flatnonzero(reverses)}
    priors |= {"loss": around(rng, 0.1), "sigma": around(rng, 0.02, 0.6)}
    model = {"rhs": rhs, "initial": (1.0, *[0.0] * n), "observe": observe}
    return Family("kinetics", model, priors, np.geomspace(0.05, 12, rng.integers(10, 30)))


def channel(rng):
    """Hodgkin–Huxley gates under voltage steps, with thousands of rows."""
    gates, rows = int(rng.integers(1, 3)), int(rng.choice([1000, 2000, 4000]))
    steps, levels = np.arange(1, 10) * 100.0 + 0.01, rng.permutation(np.linspace(-110, 40, 10))

    def voltage(t):
        return levels[0] + sum(
            jnp.where(t >= at, rise, 0) for at, rise in zip(steps, np.diff(levels), strict=True)
        )

    def rates(v, p, i):
        v = v if i == 0 else -v
        return p[f"a{i}"] * jnp.exp(p[f"za{i}"] * v), p[f"b{i}"] * jnp.exp(-p[f"zb{i}"] * v)

    def rhs(t, y, p):
        pairs = [rates(voltage(t), p, i) for i in range(gates)]
        return tuple(a * (1 - x) - b * x for (a, b), x in zip(pairs, y, strict=True))

    def observe(t, y, p):
        current = p["g"] * jnp.prod(jnp.array(y)) * (voltage(t) + 88)
        return {"current": dist.Normal(current, p["sigma"])}

    priors = {f"{k}{i}": around(rng, 0.02, 1.0) for k in "ab" for i in range(gates)}
    priors |= {f"z{k}{i}": dist.Uniform(0.005, 0.045) for k in "ab" for i in range(gates)}
    priors |= {"g": around(rng, 0.15, 0.7), "sigma": around(rng, 0.04, 0.5)}
    model = {"rhs": rhs, "initial": (0.5,) * gates, "observe": observe, "breakpoints": steps}
    return Family("channel", model, priors, np.linspace(0, 1000, rows + 1)[1:])


def oscillator(rng):
    """Predator and prey, or FitzHugh–Nagumo, over a few cycles."""
    if rng.random() < 0.5:
        name, usual = "predator and prey", {"a": 1.0, "b": 1.0, "c": 1.0, "d": 1.0}

        def rhs(t, y, p):
            return y[0] * (p["a"] - p["b"] * y[1]), y[1] * (p["d"] * y[0] - p["c"])
    else:
        name, usual = "FitzHugh–Nagumo", {"a": 0.2, "b": 0.3, "c": 2.5}

        def rhs(t, y, p):
            return p["c"] * (y[0] - y[0] ** 3 / 3 + y[1]), (p["a"] - y[0] - p["b"] * y[1]) / p["c"]

    seen = [0, 1][: rng.integers(1, 3)]

    def observe(t, y, p):
        return {f"y{i}": dist.Normal(y[i], p[f"sigma{i}"]) for i in seen}

    priors = {k: around(rng, value, 0.6) for k, value in (usual | {"u": 1.0, "v": 0.6}).items()}
    priors |= {f"sigma{i}": around(rng, 0.15, 0.6) for i in seen}
    model = {"rhs": rhs, "initial": lambda p: (p["u"], p["v"]), "observe": observe}
    return Family(name, model, priors, np.linspace(0, rng.uniform(12, 30), rng.integers(30, 120)))


def mirrors(rng):
    """Rates in series, of which only the end is seen, so that they can change places.

    The scale is a product, of which the data do not determine the factors.
    """
    n, prior = int(rng.integers(2, 4)), around(rng, 1.0, 1.2)

    def rhs(t, y, p):
        flows = [p[f"k{i}"] * y[i] for i in range(n)]
        return tuple(a - b for a, b in zip([0, *flows[:-1]], flows, strict=True))

    def observe(t, y, p):
        level = p["dose"] * p["share"] * p[f"k{n - 1}"] * y[-1]
        return {"y": dist.LogNormal(jnp.log(jnp.maximum(level, 0) + 1e-4), p["sigma"])}

    priors = {f"k{i}": prior for i in range(n)} | {"dose": around(rng, 5)}
    priors |= {"share": dist.Uniform(0.05, 1), "sigma": around(rng, 0.08, 0.5)}
    model = {"rhs": rhs, "initial": (1.0, *[0.0] * (n - 1)), "observe": observe}
    return Family("mirrors", model, priors, np.geomspace(0.05, 15, rng.integers(12, 40)))


def population(rng):
    """An oral drug in 8 to 40 subjects, with linear or saturable elimination."""
    subjects, saturates = int(rng.integers(8, 41)), rng.random() < 0.5

    def rhs(t, y, p):
        c = y[1] / p["V"]
        return -p["ka"] * y[0], p["ka"] * y[0] - p["CL"] * c / (1 + c / p["Km"] if saturates else 1)

    def own(name):
        return jmmc.PerExperiment(lambda p: dist.LogNormal(p[f"mu_{name}"], p[f"omega_{name}"]))

    priors = {"sigma": around(rng, 0.12, 0.5)} | ({"Km": around(rng, 4, 0.6)} if saturates else {})
    for name, usual in {"ka": 1.2, "CL": 3.0, "V": 20.0}.items():
        priors[f"mu_{name}"] = dist.Normal(np.log(usual), 0.4)
        priors |= {f"omega_{name}": dist.HalfNormal(0.3), name: own(name)}

    def observe(t, y, p):
        return {"c": dist.LogNormal(jnp.log(jnp.maximum(y[1], 0) / p["V"] + 1e-3), p["sigma"])}

    times = [0.5, 1, 2, 4, 6, 9, 14, 24]
    design = pd.DataFrame({"id": np.repeat(range(subjects), len(times)), "t": times * subjects})
    model = {"rhs": rhs, "initial": (100.0, 0.0), "observe": observe}
    name = f"{'nonlinear' if saturates else 'linear'} population"
    return Family(name, model, priors, design, options={"by": "id"})


FAMILIES = [epidemic, kinetics, channel, oscillator, mirrors, epidemic, kinetics]


@dataclass
class Problem:
    name: str
    model: jmmc.Model
    priors: dict
    data: pd.DataFrame
    truth: dict
    options: dict


def drawn(family, rng):
    truth, subjects = {}, family.options and family.design["id"].nunique()
    for name, prior in family.priors.items():
        key = jax.random.key(rng.integers(2**31))
        if isinstance(prior, jmmc.PerExperiment):
            truth[name] = np.asarray(prior.prior(truth).sample(key, (subjects,)))
        else:
            truth[name] = np.asarray(prior.sample(key))
    return truth


def problem(seed, is_population=False):
    rng = np.random.default_rng([2, seed])
    family = (population if is_population else FAMILIES[seed % len(FAMILIES)])(rng)
    model = jmmc.Model(priors=family.priors, **family.model)
    for _ in range(MOST_TRIES):
        with jax.enable_x64(True):
            truth = drawn(family, rng)
        data = model.simulate(truth, family.design, seed=rng.integers(2**31), **family.options)
        if np.isfinite(data.to_numpy(float)).all() and family.is_usable(data):
            shared = [x for k, x in truth.items() if np.ndim(x) == 0 or not is_population]
            name = f"{family.name}, {sum(map(np.size, shared))} parameters, {len(data)} rows"
            return Problem(name, model, family.priors, data, truth, family.options)
    raise RuntimeError(f"The seed {seed} gave no usable data in {MOST_TRIES} tries.")
