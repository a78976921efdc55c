"""Draw docs/method.png from a real run: python -m scripts.studies.method_figure"""

from unittest import mock

import numpy as np
from jax.scipy.stats import norm
from matplotlib.figure import Figure
from numpyro import distributions as dist
from scipy.special import softmax

import jmmc
from jmmc._sampling.driver import Sampler

states, advance = [], Sampler._advance


def recorded(*args):
    states.append(advance(*args))
    return states[-1]


with mock.patch.object(Sampler, "_advance", recorded):
    jmmc.sample(
        lambda p: norm.logpdf(p["b"], p["a"] ** 2 / 2 - 2, 0.25) + norm.logpdf(p["a"], 0, 1.5),
        dict.fromkeys("ab", dist.Normal(0, 3)),
    )

figure, rng = Figure((10, 3.9), layout="constrained"), np.random.default_rng(0)
left, right = figure.subplots(1, 2, sharex=True, sharey=True)
stages = list(
    {state.ensemble.beta: state.ensemble for state in states if not state.legs.bridges}.values()
)
for stage, colour in zip((0, len(stages) // 2, -1), ("#bbbbbb", "#92c5de", "#2166ac"), strict=True):
    left.scatter(*stages[stage].x.T, 4, colour, label=f"β = {stages[stage].beta:.2g}")
left.set(title="Warm-up: the chains at three temperatures", xlabel="a", ylabel="b")

(coordinates, mixture, *_), last = states[-1].geometry, states[-1]
grid = np.stack(np.meshgrid(np.linspace(-6, 6, 300), np.linspace(-5, 7, 300)), -1)
height = last.geometry.log_density(grid.reshape(-1, 2)).reshape(300, 300)
right.contourf(*grid.T, (height - height.max()).T, [-5, -3, -1, 0], cmap="Greys", alpha=0.4)
x = np.array([1.6, -0.7])
k = rng.choice(len(mixture.mean), 16, p=softmax(mixture.log_weight))
noise = np.einsum("nij,nj->ni", mixture.root[k], rng.standard_normal((16, 2)))
moves = {
    "micro: a step from the chain": coordinates.forward(x) + 0.3 * noise[:8],
    "macro: a draw from the fit": mixture.mean[k] + noise,
}
for (label, y), colour in zip(moves.items(), ("#b2182b", "#2166ac"), strict=True):
    right.scatter(*coordinates.inverse(y).T, 22, colour, label=label, zorder=3)
right.scatter(*x, 90, "black", marker="*", label="one chain", zorder=4)
right.set(title="Sampling: two kinds of proposal", xlabel="a", xlim=(-6, 6), ylim=(-5, 7))
for axis in (left, right):
    axis.legend(loc="upper center", framealpha=0.95)
figure.savefig("docs/method.png", dpi=100)
