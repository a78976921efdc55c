"""Check and time a fit of each kind on the device that JAX finds, which may be a GPU.

    python -m scripts.studies.on_this_device [NAME ...]

It needs no files. The data are simulated, and a fit is right if it is ok, and has each true value
within four sds of its mean. The first fit compiles, and the second does not.
"""

import argparse
import platform
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

import jmmc
from scripts import predator_prey

TIMES = np.arange(1.0, 25)
NEAR_ONE = dist.LogNormal(0, 0.5)


def measured(t, y, p):
    return {"y": dist.LogNormal(jnp.log(y), 0.05)}


def simulated(model, truth, **options):
    return model, model.simulate(truth, TIMES), truth, options


def stiff():
    """Quick binding beside slow decay."""

    def rhs(t, y, p):
        flux = 1e5 * (y[0] ** 2 - p["unbinding"] * y[1])
        return -flux - 0.1 * p["decay"] * y[0], flux

    priors = {"unbinding": NEAR_ONE, "decay": NEAR_ONE}
    model = jmmc.Model(rhs, (1.0, 1.0), lambda t, y, p: measured(t, y[1], p), priors)
    return simulated(model, {"unbinding": 1.2, "decay": 0.8})


def events():
    refill = jmmc.Event(lambda t, y, p: p["level"] / 2 - y, lambda t, y, p: y + 1)
    priors = {"k": NEAR_ONE, "level": dist.Uniform(0.5, 1.5)}
    model = jmmc.Model(lambda t, y, p: -0.1 * p["k"] * y, 1.0, measured, priors, events=[refill])
    return simulated(model, {"k": 1.2, "level": 0.8})


def delay():
    def rhs(t, y, p):
        return p["rate"] / 2 * y * (1 - p["past"])

    priors = {"rate": NEAR_ONE, "lag": dist.Uniform(1, 4)}
    model = jmmc.Model(rhs, 0.2, measured, priors, delays={"past": "lag"})
    return simulated(model, {"rate": 1.1, "lag": 2.5})


def gradient():
    """A growth rate that is a random walk, sampled by the Hamiltonian move alone."""
    priors = {"rate": jmmc.RandomWalk(0.0, 0.1, every=2)}
    model = jmmc.Model(lambda t, y, p: p["rate"] * y, 1.0, measured, priors)
    return simulated(model, {"rate": 0.2 * np.sin(np.arange(1, 13) / 2)}, proposal="gradient")


def population():
    priors = {"typical": NEAR_ONE, "spread": dist.HalfNormal(0.5)}
    own = jmmc.PerExperiment(lambda p: dist.LogNormal(jnp.log(p["typical"]), p["spread"]))
    model = jmmc.Model(lambda t, y, p: -p["k"] * y / (5 + y), 3.0, measured, priors | {"k": own})
    data = model.simulate({"k": np.random.default_rng(0).lognormal(0, 0.3, 32)}, TIMES[:6])
    return model, data, {"typical": 1.0, "spread": 0.3}, {"by": "experiment"}


CASES = {"oscillator": lambda: simulated(predator_prey.model, predator_prey.TRUTH)}
CASES |= {case.__name__: case for case in (stiff, events, delay, gradient, population)}


def is_right(result, truth):
    draws = result.draws
    gaps = (abs(draws[k].mean((0, 1)) - x) / draws[k].std((0, 1)) for k, x in truth.items())
    return result.ok and all((gap < 4).all() for gap in gaps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=CASES, help=", ".join(CASES))
    names, are_right = parser.parse_args().names, True
    warnings.filterwarnings("ignore", "The result is not")
    device = jax.devices()[0].device_kind
    print(f"{jax.device_count()} of {device}, {platform.platform()}, JAX {jax.__version__}\n")
    print("| Case | Right | Compiler | Chains | First fit, s | Second, s | ESS a second |")
    print("| --- " * 7 + "|")
    for name in names:
        model, data, truth, options = CASES[name]()
        seconds, right = [], True
        for seed in range(2):
            began = time.perf_counter()
            result = jmmc.fit(model, data, seed=seed, progress=False, **options)
            seconds.append(time.perf_counter() - began)
            right &= is_right(result, truth)
        chains, rate = (
            len(next(iter(result.draws.values()))),
            result.summary().ess.min() / seconds[1],
        )
        cells = name, "yes" if right else "NO", result.info["compiler"], f"{chains:,}"
        cells += (*(f"{x:.1f}" for x in seconds), f"{rate:,.0f}")
        print("|", " | ".join(cells), "|", flush=True)
        are_right &= right
    return int(not are_right)


if __name__ == "__main__":
    raise SystemExit(main())
