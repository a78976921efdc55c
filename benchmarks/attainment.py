"""Target attainment: the share of 10,000 new subjects that stay above a level for half of a day."""

import time

import numpy as np


def measure():
    """A week of oral doses, twice a day. Compiling is counted."""
    import jax.numpy as jnp
    from numpyro import distributions as dist

    import jmmc

    def varying(typical):
        return jmmc.PerExperiment(lambda p: dist.LogNormal(jnp.log(p[typical]), 0.3))

    model = jmmc.Model(
        lambda t, y, p: (-p["ka"] * y[0], p["ka"] * y[0] - p["k"] * y[1]),
        (0.0, 0.0),
        lambda t, y, p: {"conc": dist.Normal(y[1], 1.0)},
        {"typical_ka": dist.LogNormal(0, 0.1), "typical_k": dist.LogNormal(-2, 0.1)}
        | {"ka": varying("typical_ka"), "k": varying("typical_k")},
        doses=[jmmc.Dose(t, 0, 100.0) for t in range(0, 168, 12)],
        outputs=lambda t, y, p: {"level": y[1]},
    )
    began = time.perf_counter()
    found = jmmc.predict(model, None, [168.0], draws=10_000)
    hours = found.metrics("level", 144, 168, above=60).time_above[:, 0]
    seconds = time.perf_counter() - began

    ka, k = (found.parameters[name][:100, :, None] for name in ("ka", "k"))
    since = np.maximum(np.arange(144.005, 168, 0.01) - np.arange(0, 168, 12)[:, None], 0)
    exact = (100 * ka / (ka - k) * (np.exp(-k * since) - np.exp(-ka * since))).sum(1)
    is_right = np.allclose(hours[:100], 0.01 * (exact > 60).sum(1), 0, 0.03)
    return {"seconds": seconds, "ok": bool(is_right), "attained": float((hours > 12).mean())}
