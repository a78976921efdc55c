"""The public reference cases, written as a user would. Their files stay outside the project."""

import json
import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpyro import distributions as dist

import jmmc


def folder(name):
    if not os.environ.get("JMMC_CASES"):
        pytest.skip("set JMMC_CASES to the folder of reference cases")
    return Path(os.environ["JMMC_CASES"]) / name


def data(name):
    return pd.read_csv(folder(name) / "data.csv")


def reference(name):
    return json.loads((folder(name) / "reference.json").read_text())


def drug_elimination(**options):
    def rhs(t, c, p):
        return 15 * p["k_a"] * jnp.exp(-p["k_a"] * t) - p["V_m"] / 2 * c / (p["K_m"] + c)

    priors = {name: dist.HalfCauchy(1.0) for name in ("k_a", "K_m", "V_m", "sigma")}
    model = jmmc.Model(
        rhs, 0.0, lambda t, c, p: {"conc": dist.LogNormal(jnp.log(c), p["sigma"])}, priors
    )
    return jmmc.fit(model, folder("drug_elimination") / "data.csv", **options)


def cholera(**options):
    def rhs(t, y, p):
        force = p["beta"] * y["S"] * y["B"] / (y["B"] + 1e6)
        shed = p["xi"] * y["I"] - p["delta"] * y["B"]
        return {"S": -force, "I": force - p["gamma"] * y["I"], "B": shed, "new": force}

    def observe(t, y, p):
        return {
            "new_cases": dist.Poisson(y["new"]),
            "bacteria": dist.LogNormal(jnp.log(y["B"]), 0.15),
        }

    scales = {"beta": 2.5, "gamma": 1.0, "xi": 25.0, "delta": 1.0}
    priors = {name: dist.HalfCauchy(scale) for name, scale in scales.items()}
    initial = {"S": 1e4, "I": 0.0, "B": 1e4, "new": 0.0}
    model = jmmc.Model(rhs, initial, observe, priors, accumulators=["new"])
    return jmmc.fit(model, folder("cholera") / "data.csv", **options)


THEOPHYLLINE_PRIORS = {
    "ka": dist.LogNormal(0, 1),
    "ke": dist.LogNormal(np.log(0.1), 1),
    "V": dist.LogNormal(np.log(0.5), 1),
    "sigma": dist.LogNormal(0, 1),
}


def theophylline(priors=THEOPHYLLINE_PRIORS, **options):
    model = jmmc.Model(
        lambda t, y, p: {"A": -p["ka"] * y["A"], "C": p["ka"] * y["A"] / p["V"] - p["ke"] * y["C"]},
        {"A": 0.0, "C": 0.0},
        lambda t, y, p: {"conc": dist.Normal(y["C"], p["sigma"])},
        priors,
        inputs=["dose"],
        doses=lambda p: [jmmc.Dose(0.0, "A", p["dose"])],
    )
    return jmmc.fit(model, folder("theophylline") / "data.csv", by="subject", **options)


POPULATION_PRIORS = {
    "ka_mean": dist.Normal(0, 1),
    "ka_sd": dist.HalfNormal(1.0),
    "V_mean": dist.Normal(np.log(0.5), 0.5),
    "V_sd": dist.HalfNormal(0.5),
    "ke": dist.LogNormal(np.log(0.1), 0.5),
    "sigma": dist.LogNormal(0, 1),
    "ka": jmmc.PerExperiment(lambda p: dist.LogNormal(p["ka_mean"], p["ka_sd"])),
    "V": jmmc.PerExperiment(lambda p: dist.LogNormal(p["V_mean"], p["V_sd"])),
}


def theophylline_population(**options):
    return theophylline(POPULATION_PRIORS, **options)


def boehm_model():
    def rhs(t, y, p):
        a, b, aa, ab, bb, naa, nab, nbb = y
        k, r = 1.25e-7 * p["k_phos"] * jnp.exp(-p["Epo_degradation_BaF3"] * t), 1.4 / 0.45
        homo, hetero = p["k_exp_homo"], p["k_exp_hetero"]
        return jnp.array(
            [
                -2 * k * a**2 - k * a * b + (2 * homo * naa + hetero * nab) / r,
                -2 * k * b**2 - k * a * b + (2 * homo * nbb + hetero * nab) / r,
                k * a**2 - p["k_imp_homo"] * aa,
                k * a * b - p["k_imp_hetero"] * ab,
                k * b**2 - p["k_imp_homo"] * bb,
                r * p["k_imp_homo"] * aa - homo * naa,
                r * p["k_imp_hetero"] * ab - hetero * nab,
                r * p["k_imp_homo"] * bb - homo * nbb,
            ]
        )

    def observe(t, y, p):
        s = 0.107
        a, b = s * (y[0] + 2 * y[2]) + y[3], (1 - s) * (y[1] + 2 * y[4]) + y[3]
        shares = {
            "pSTAT5A_rel": (y[3] + 2 * s * y[2]) / a,
            "pSTAT5B_rel": (y[3] + 2 * (1 - s) * y[4]) / b,
            "rSTAT5A_rel": a / (a + b),
        }
        return {name: dist.Normal(100 * x, p[f"sd_{name}"]) for name, x in shares.items()}

    priors = {name: dist.LogUniform(1e-5, 1e5) for name in reference("boehm")["nominal"]}
    return jmmc.Model(rhs, 207.6 * np.array([0.693, 0.307, 0, 0, 0, 0, 0, 0]), observe, priors)


def boehm(**options):
    return jmmc.fit(boehm_model(), folder("boehm") / "data.csv", **options)


def eight_schools(**options):
    y, sigma = data("eight_schools")[["y", "sigma"]].to_numpy(float).T
    priors = {"mu": dist.Normal(0, 5), "tau": dist.HalfCauchy(5.0), "z": dist.Normal().expand([8])}
    result = jmmc.sample(
        lambda p: norm.logpdf(y, p["mu"] + p["tau"] * p["z"], sigma).sum(), priors, **options
    )
    d = result.draws
    d.update({f"theta{j + 1}": d["mu"] + d["tau"] * d["z"][..., j] for j in range(8)})
    return result


def garch(**options):
    y = data("garch")["y"].to_numpy()

    def log_density(p):
        def step(variance, last):
            variance = p["alpha0"] + p["alpha1"] * (last - p["mu"]) ** 2 + p["beta1"] * variance
            return variance, variance

        variances = jnp.append(0.25, jax.lax.scan(step, 0.25, y[:-1])[1])
        total = norm.logpdf(y, p["mu"], jnp.sqrt(variances)).sum()
        return jnp.where(p["alpha1"] + p["beta1"] < 1, total, -jnp.inf)

    initial = {"mu": 0.0, "alpha0": 1.0, "alpha1": 0.3, "beta1": 0.3}
    constraints = dict.fromkeys(["alpha0", "alpha1", "beta1"], dist.constraints.positive)
    return jmmc.sample(log_density, initial=initial, constraints=constraints, **options)


def gauss_mix(**options):
    y = data("gauss_mix")["y"].to_numpy()

    def log_likelihood(p):
        first = jnp.log(p["theta"]) + norm.logpdf(y, p["mu1"], p["sigma1"])
        second = jnp.log1p(-p["theta"]) + norm.logpdf(y, p["mu2"], p["sigma2"])
        return jnp.where(p["mu1"] < p["mu2"], jnp.logaddexp(first, second).sum(), -jnp.inf)

    priors = {"mu1": dist.Normal(0, 2), "mu2": dist.Normal(0, 2), "theta": dist.Beta(5.0, 5.0)}
    priors |= {"sigma1": dist.HalfNormal(2.0), "sigma2": dist.HalfNormal(2.0)}
    return jmmc.sample(log_likelihood, priors, **options)


def earnings(**options):
    earn, height = data("earnings")[["earn", "height"]].to_numpy(float).T
    return jmmc.sample(
        lambda p: norm.logpdf(np.log(earn), p["intercept"] + p["slope"] * height, p["sigma"]).sum(),
        initial={"intercept": 0.0, "slope": 0.0, "sigma": 1.0},
        constraints={"sigma": dist.constraints.positive},
        **options,
    )


def ar5(**options):
    y = data("ar5")["y"].to_numpy()

    def log_likelihood(p):
        mean = p["alpha"] + sum(p[f"beta{k}"] * y[5 - k : -k] for k in range(1, 6))
        return norm.logpdf(y[5:], mean, p["sigma"]).sum()

    priors = {name: dist.Normal(0, 10) for name in ["alpha", *(f"beta{k}" for k in range(1, 6))]}
    return jmmc.sample(log_likelihood, priors | {"sigma": dist.HalfCauchy(2.5)}, **options)


def population(typical, spread):
    return jmmc.PerExperiment(lambda p: dist.LogNormal(jnp.log(p[typical]), p[spread]))


def phenobarbital_model():
    def volume(p):
        return p["V"] * p["WGT"] * (1 + p["apgar"] * (p["APGR"] < 5))

    def observe(t, y, p):
        return {"DV": dist.Normal(y / volume(p), p["sigma"] * y / volume(p))}

    priors = {"tvCL": dist.LogNormal(np.log(0.005), 1), "tvV": dist.LogNormal(0, 1)}
    priors |= dict.fromkeys(["omega_CL", "omega_V", "sigma"], dist.HalfNormal(0.5))
    priors |= {name: population(f"tv{name}", f"omega_{name}") for name in ("CL", "V")}
    priors["apgar"] = dist.TruncatedNormal(0, 0.5, low=-0.99)
    return jmmc.Model(
        lambda t, y, p: -p["CL"] * p["WGT"] / volume(p) * y,
        0.0,
        observe,
        priors,
        inputs=["WGT", "APGR"],
        doses=jmmc.DoseRows(0),
    )


def warfarin_model():
    def rhs(t, y, p):
        absorbed = p["ka"] * y["gut"]
        return {"gut": -absorbed, "blood": absorbed - p["CL"] / p["V"] * y["blood"]}

    def observe(t, y, p):
        c = y["blood"] / p["V"]
        return {"cp": dist.Normal(c, jnp.sqrt(p["add"] ** 2 + (p["prop"] * c) ** 2))}

    priors = {"add": dist.HalfNormal(1), "prop": dist.HalfNormal(0.5)}
    for name, (median, spread) in {"ka": (1, 1), "CL": (0.1, 0.5), "V": (10, 0.5)}.items():
        priors[f"tv{name}"] = dist.LogNormal(np.log(median), 1)
        priors[f"omega_{name}"] = dist.HalfNormal(spread)
        priors[name] = population(f"tv{name}", f"omega_{name}")
    return jmmc.Model(rhs, {"gut": 0.0, "blood": 0.0}, observe, priors, doses=jmmc.DoseRows("gut"))


POPULATIONS = {
    "phenobarbital": (phenobarbital_model, {"by": "ID"}),
    "warfarin": (warfarin_model, {"by": "id", "long": ("dvid", "dv")}),
}


def fit_population(name, **options):
    model, reading = POPULATIONS[name]
    return jmmc.fit(model(), folder(name) / "data.csv", **reading, **options)


def population_errors(name, result):
    """The worst shared mean, in sds; shared sd, as a share; and subject's mean log, in sds."""
    known, labels = reference(name), [str(label) for label in result._record.labels]
    shared = [(result.draws[key], expected) for key, expected in known["parameters"].items()]
    own = []
    for key, expected in known["by_subject"].items():
        parameter, label = key.removeprefix("log ").removesuffix("]").split("[")
        own.append((np.log(result.draws[parameter][..., labels.index(label)]), expected))
    means = [max(abs(x.mean() - e["mean"]) / e["sd"] for x, e in each) for each in (shared, own)]
    return means[0], max(abs(x.std() / e["sd"] - 1) for x, e in shared), means[1]
