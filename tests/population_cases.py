"""The public reference cases that are populations with dose rows, written as a user would."""

import jax
import jax.numpy as jnp
import numpy as np
from cases import folder, reference
from numpyro import distributions as dist

import jmmc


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


def mavoglurant_model():
    def rhs(t, y, p):
        clearance = p["cl"] * jnp.exp(p["kappa"])
        exchange = p["q"] * (y[0] / p["v1"] - y[1] / p["v2"])
        return -clearance * y[0] / p["v1"] - exchange, exchange

    def observe(t, y, p):
        return {"DV": dist.LogNormal(jnp.log(1000 * y[0] / p["v1"]), p["sigma"])}

    medians = {"cl": 30, "v1": 60, "q": 30, "v2": 100}
    priors = {f"tv{name}": dist.LogNormal(np.log(median), 1) for name, median in medians.items()}
    priors |= {f"om_{name}": dist.HalfNormal(0.5) for name in [*medians, "iov"]}
    priors |= {"b_sex": dist.Normal(0, 0.5), "sigma": dist.HalfNormal(0.5)}
    priors |= {name: population(f"tv{name}", f"om_{name}") for name in ("v1", "q", "v2")}
    priors["cl"] = jmmc.PerExperiment(
        lambda p: dist.LogNormal(jnp.log(p["tvcl"]) + p["b_sex"] * (p["SEX"] - 1), p["om_cl"])
    )
    priors["kappa"] = jmmc.PerOccasion(lambda p: dist.Normal(0, p["om_iov"]))
    return jmmc.Model(rhs, (0.0, 0.0), observe, priors, inputs=["SEX"], doses=jmmc.DoseRows(0))


def mavoglurant(**options):
    path = folder("mavoglurant") / "data.csv"
    return jmmc.fit(mavoglurant_model(), path, by="ID", occasion="OCC", **options)


def warfarin_pkpd(**options):
    def rhs(t, y, p):
        depot, gut, central, effect = y
        c = central / p["v"]
        inhibition = jax.nn.sigmoid(p["emax"]) * c / (p["ec50"] + c)
        flows = p["ktr"] * depot, p["ka"] * gut, p["cl"] * c
        response = p["kout"] * (p["e0"] * (1 - inhibition) - effect)
        return -flows[0], flows[0] - flows[1], flows[1] - flows[2], response

    def observe(t, y, p):
        c = y[2] / p["v"]
        noise = jnp.sqrt(p["add"] ** 2 + (p["prop"] * c) ** 2)
        return {"cp": dist.Normal(c, noise), "pca": dist.Normal(y[3], p["pdadd"])}

    def subjects(law, name):
        return jmmc.PerExperiment(lambda p: law(p[f"t{name}"], p[f"om_{name}"]))

    priors = {"prop": dist.HalfNormal(0.3), "add": dist.HalfNormal(1), "pdadd": dist.HalfNormal(10)}
    medians = {"ktr": 1, "ka": 1, "cl": 0.1, "v": 10, "ec50": 0.5, "kout": 0.05, "e0": 100}
    priors |= {f"t{name}": dist.Normal(np.log(median), 1) for name, median in medians.items()}
    priors |= {f"om_{name}": dist.HalfNormal(1) for name in [*medians, "emax"]}
    priors |= {name: subjects(dist.LogNormal, name) for name in medians}
    priors |= {"temax": dist.Normal(1.4, 2), "emax": subjects(dist.Normal, "emax")}
    model = jmmc.Model(
        rhs,
        lambda p: (0.0, 0.0, 0.0, p["e0"]),
        observe,
        priors,
        doses=jmmc.DoseRows(0),
        derived=lambda p: {"mtt": jnp.exp(-p["tktr"]) + jnp.exp(-p["tka"])},
    )
    return jmmc.fit(model, folder("warfarin") / "data.csv", by="id", long=("dvid", "dv"), **options)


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
