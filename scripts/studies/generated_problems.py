"""Random small ODE problems, each with a likelihood in closed form that owes nothing to jmmc.

A family is written in units in which the data span one unit of time and the states are of order
one. `model_of` then gives time, each state and each parameter a unit of its own.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist
from scipy import special, stats

import jmmc

PER_MODEL = 4  # problems, each with its own truth, times and noise; compiling is most of a fit


@dataclass
class Family:
    """Two parameters, the rate k and another, a. The last state is observed."""

    name: str
    usual: dict[str, float]
    rhs: Callable  # (t, y, k, a) → a tuple
    start: tuple[float, ...]
    solution: Callable  # (t, k, a) → the observed state
    is_positive: bool = True
    highest_rate: float = np.inf


def decades(rng, low, high):
    return float(10 ** rng.uniform(np.log10(low), np.log10(high)))


def relaxation(rng, rows):
    """Decay or cooling, towards a level that may be far below the start."""
    return Family(
        "relaxation",
        {"k": decades(rng, 0.5, 8), "a": decades(rng, 0.001, 3)},
        lambda t, y, k, a: (k * (a - y[0]),),
        (1.0,),
        lambda t, k, a: np.exp(-k * t) - a * np.expm1(-k * t),
    )


def exchange(rng, rows):
    return Family(
        "exchange",
        {"k": decades(rng, 0.7, 6), "a": decades(rng, 0.3, 4)},
        lambda t, y, k, a: (a * y[1] - k * y[0], k * y[0] - a * y[1]),
        (1.0, 0.0),
        lambda t, k, a: -k / (k + a) * np.expm1(-(k + a) * t),
    )


def growth(rng, rows):
    first = decades(rng, 1e-5, 0.1)
    return Family(
        "growth",
        {"k": -np.log(first) * rng.uniform(1, 3), "a": decades(rng, 0.5, 2)},
        lambda t, y, k, a: (k * y[0] * (1 - y[0] / a),),
        (first,),
        lambda t, k, a: 1 / (np.exp(-k * t) / first - np.expm1(-k * t) / a),
    )


def oscillation(rng, rows):
    """The prior of the frequency ends at the rows' Nyquist rate, as a modeller's would."""
    highest = np.pi * rows
    return Family(
        "oscillation",
        {"k": highest * rng.uniform(0.1, 0.7), "a": decades(rng, 0.2, 2)},
        lambda t, y, k, a: (-k * y[1] - a * y[0], k * y[0] - a * y[1]),
        (1.0, 0.0),
        lambda t, k, a: np.exp(-a * t) * np.sin(k * t),
        is_positive=False,
        highest_rate=highest,
    )


def saturation(rng, rows):
    """Michaelis–Menten elimination."""
    return Family(
        "saturation",
        {"k": decades(rng, 0.8, 2), "a": decades(rng, 0.15, 1)},
        lambda t, y, k, a: (-k * y[0] / (a + y[0]),),
        (1.0,),
        lambda t, k, a: a * special.wrightomega((1 - k * t) / a - np.log(a)),
    )


def forced(rng, rows):
    """y′ = a · input − k y, for a wave, for brief pulses, or for a table that is mostly zeros."""
    kind, omega = rng.choice(["wave", "pulses", "table"]), decades(rng, 5, 100)
    width, knots = decades(rng, 1 / 2000, 1 / 50), np.linspace(0, 1, rng.integers(50, 1000))
    starts, step = np.sort(rng.uniform(0, 0.9, rng.integers(1, 4))), knots[1]
    peaks = np.unique(np.searchsorted(knots, starts))
    table = np.isin(np.arange(len(knots)), peaks) / step

    def rate(t):
        if kind == "wave":
            return 1 + jnp.sin(omega * t)
        if kind == "pulses":
            return sum(jnp.where((t >= s) & (t < s + width), 1 / width, 0) for s in starts)
        return jnp.interp(t, knots, table)

    def box(t, k, start, length):
        inside = np.clip(t - start, 0, length)
        return -np.expm1(-k * inside) / k * np.exp(-k * np.maximum(t - start - length, 0))

    def ramp(t, k, start):
        """The response to an input that rises from 0 to 1 in one step of the table, and ends."""
        x = k * np.clip(t - start, 0, step)
        rise = np.where(x < 1e-4, x**2 / 2 - x**3 / 6, x + np.expm1(-x)) / k**2 / step
        return rise * np.exp(-k * np.maximum(t - start - step, 0))

    def response(t, k):
        if kind == "wave":
            wave = k * np.sin(omega * t) + omega * (np.exp(-k * t) - np.cos(omega * t))
            return box(t, k, 0, 1) + wave / (k**2 + omega**2)
        if kind == "pulses":
            return sum(box(t, k, s, width) for s in starts) / width
        tents = (ramp(t, k, s - step) + box(t, k, s, step) - ramp(t, k, s) for s in knots[peaks])
        return sum(tents) / step

    return Family(
        f"forced ({kind})",
        {"k": decades(rng, 0.5, 6), "a": decades(rng, 0.3, 2)},
        lambda t, y, k, a: (a * rate(t) - k * y[0],),
        (0.5,),
        lambda t, k, a: 0.5 * np.exp(-k * t) + a * response(t, k),
    )


FAMILIES = [relaxation, exchange, growth, oscillation, saturation, forced]
# For a state y, a relative noise level s and the state's unit: NumPyro's law. Then, for states
# without a unit, a draw, and the log density of a value x up to a constant.
NOISE = {
    "normal": (
        lambda y, s, unit: dist.Normal(y, s * unit),
        lambda rng, y, s: rng.normal(y, s),
        lambda x, y, s: -(((x - y) / s) ** 2) / 2 - np.log(s),
    ),
    "student": (
        lambda y, s, unit: dist.StudentT(4, y, s * unit),
        lambda rng, y, s: y + s * rng.standard_t(4, len(y)),
        lambda x, y, s: -2.5 * np.log(1 + ((x - y) / s) ** 2 / 4) - np.log(s),
    ),
    "lognormal": (
        lambda y, s, unit: dist.LogNormal(jnp.log(y), s),
        lambda rng, y, s: rng.lognormal(np.log(y), s),
        lambda x, y, s: -((np.log(x / y) / s) ** 2) / 2 - np.log(s),
    ),
    "poisson": (
        lambda y, s, unit: dist.Poisson(y / unit / s**2),
        lambda rng, y, s: rng.poisson(y / s**2),
        lambda x, y, s: special.xlogy(x, y) - y / s**2,
    ),
}


def prior(rng, value, highest=np.inf):
    """NumPyro's law and SciPy's, from a few percent to five decades wide, around `value`."""
    kinds = ["loguniform", "uniform"] + ["lognormal", "lognormal", "halfnormal"] * (
        highest == np.inf
    )
    kind, width = rng.choice(kinds), decades(rng, 0.05, 3)
    if kind == "lognormal":
        centre = np.log(value) + width * np.clip(rng.normal(), -2, 2)
        return dist.LogNormal(centre, width), stats.lognorm(width, scale=np.exp(centre))
    if kind == "halfnormal":
        scale = value * np.exp(width)
        return dist.HalfNormal(scale), stats.halfnorm(scale=scale)
    high = min(value * np.exp(4 * width * rng.uniform(0.1, 0.9)), highest)
    low = min(high * np.exp(-4 * width), 0.95 * value)
    if kind == "uniform":
        return dist.Uniform(low, high), stats.uniform(low, high - low)
    return dist.LogUniform(low, high), stats.loguniform(low, high)


@dataclass
class Problem:
    name: str
    model: jmmc.Model
    data: dict[str, np.ndarray]
    priors: dict  # SciPy's
    log_likelihood: Callable  # of a dict of arrays that broadcast


@functools.lru_cache(maxsize=1)
def model_of(number):
    """A function from a random generator to a problem. All of them have the same model."""
    rng = np.random.default_rng([0, number])
    rows = int(decades(rng, 6, 30))
    family = FAMILIES[number % len(FAMILIES)](rng, rows)
    noise = rng.choice(list(NOISE)[: 4 if family.is_positive else 2])
    free = [["k"], ["k", "a"], ["k", "a"], ["k", "s"]][rng.integers(3 if noise == "poisson" else 4)]
    usual = family.usual | {"s": decades(rng, 0.01, 0.2)}
    span, other = decades(rng, 1e-6, 1e6), decades(rng, 1e-9, 1e9)
    units = [decades(rng, 1e-9, 1e9) for _ in family.start]
    scale = {"k": 1 / span, "a": decades(rng, 1e-6, 1e6), "s": 1.0}
    highest = {"k": family.highest_rate / span}
    priors = {n: prior(rng, usual[n] * scale[n], highest.get(n, np.inf)) for n in free}
    ours, theirs = ({name: pair[i] for name, pair in priors.items()} for i in (0, 1))
    has_bystander = rng.random() < 0.3  # a state in other units that nothing observes

    def plain(p):
        return [p[name] / scale[name] if name in free else usual[name] for name in "kas"]

    def rhs(t, y, p):
        states = [v / unit for v, unit in zip(y, units, strict=False)]
        slopes = family.rhs(t / span, states, *plain(p)[:2])
        own = tuple(slope * unit / span for slope, unit in zip(slopes, units, strict=True))
        return own + (0.1 * y[-1] / span,) * has_bystander

    def observe(t, y, p):
        return {"y": NOISE[noise][0](y[len(units) - 1], plain(p)[2], units[-1])}

    start = tuple(v * u for v, u in zip(family.start, units, strict=True))
    model = jmmc.Model(rhs, start + (other,) * has_bystander, observe, ours)

    def with_data(rng):
        spacing = rng.choice(["even", "uneven"])
        uneven = np.append(np.sort(rng.uniform(0.02, 1, rows - 1)), 1)
        t = np.arange(1, rows + 1) / rows if spacing == "even" else uneven
        # The truth follows its prior, within a factor 2 of the family's usual value.
        ends = {n: law.cdf(usual[n] * scale[n] * np.array([0.5, 2])) for n, law in theirs.items()}
        k, a, s = plain({n: law.ppf(rng.uniform(*ends[n])) for n, law in theirs.items()})
        x = NOISE[noise][1](rng, family.solution(t, k, a), s)

        def log_likelihood(p):
            k, a, s = plain({name: value[..., None] for name, value in p.items()})
            return NOISE[noise][2](x, family.solution(t, k, a), s).sum(-1)

        name = f"{family.name}, {noise}, {rows} {spacing} rows, {'+'.join(free)}"
        data = {"t": span * t, "y": x if noise == "poisson" else x * units[-1]}
        return Problem(name, model, data, theirs, log_likelihood)

    return with_data


def problem(seed):
    return model_of(seed // PER_MODEL)(np.random.default_rng([1, seed]))
