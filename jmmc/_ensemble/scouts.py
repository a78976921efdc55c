"""Look for modes that tempering lost.

A narrow mode can hold most of the posterior and yet almost none of any tempered version of it.
So fresh prior draws climb the posterior itself. One that reaches more density than the mixture
accounts for has found something, and the mixture is extended to cover it. Macro moves then
give it its proper weight.
"""

import dataclasses

import numpy as np

from jmmc._ensemble import columns, mixture, tuning
from jmmc._ensemble.bend import no_bend
from jmmc._ensemble.chains import Chains
from jmmc._ensemble.run import WORK_CAP, Run
from jmmc._ensemble.stretch import no_funnel
from jmmc._ensemble.weights import normalised, resample

_ROUNDS = 12
_RECRUITING = 1.2e9  # the work spent on prior draws from which to pick the scouts
_SURPRISE = 4.0  # in log density, above what the mixture explains


def scout(chains: Chains, run: Run, rng: np.random.Generator) -> None:
    n = len(run.x)
    affordable = chains.plan.work_cap / 100 / (tuning.ROUND * chains.step_cost(run))
    rounds = int(np.clip(affordable, 3, _ROUNDS))
    tuning.refit(run, rng)
    x = _recruits(chains, run, rng)
    scouts = dataclasses.replace(run, x=x, mixture=mixture.plain(x), zeta=1.0)
    scouts.funnel, scouts.bend = no_funnel(x.shape[1]), no_bend(x.shape[1])
    scale = np.full(n, 0.15 * tuning.first_scale(run.micro, x.shape[1]))
    level = tuning.level(run)
    covered = np.quantile(run.log_mixture(run.x), 0.01)
    for done in range(1, rounds + 1):
        scale = _climb(chains, scouts, scale)
        height, known = scouts.terms.at(1.0), run.log_mixture(scouts.x)
        if done % 3 == 0 and done < rounds:
            # Those who have come home, and the lower half of the rest, join the better ones.
            order = np.argsort(np.where(known > covered, np.inf, -height), kind="stable")
            picks = order[np.arange(n) % (n // 2)]
            scouts.x, scale = scouts.x[picks], scale[picks]
    surprise = height - known - level
    # A find matters if its density, over the volume of its steps, is not negligible.
    volume = x.shape[1] * np.log(3 * scale * x.shape[1] ** 0.5) + np.log(columns.robust_sd(x)).sum()
    finds = np.flatnonzero((surprise > _SURPRISE) & (height + volume > level - 12))
    if len(finds):
        picks = finds[resample(rng, normalised(np.minimum(surprise[finds], 30) / 10), n)]
        scouts.x = scouts.x[picks]
        _survey(chains, scouts, scale[picks], rng)
    run.step, run.work = scouts.step, scouts.work
    if len(finds):
        _absorb(chains, run, scouts, rng)


def _recruits(chains: Chains, run: Run, rng: np.random.Generator) -> np.ndarray:
    """Of many prior draws, those that stand highest among others that should stand as high.

    Half are compared with draws as far from what is known. Far out that says little, so half are
    compared with draws for which a smooth fit expects the same height.
    """
    affordable = min(_RECRUITING / chains.step_cost(run), 160) * chains.plan.work_cap / WORK_CAP
    n, many = len(run.x), int(np.clip(affordable, 1, 1000))
    drawn = chains.target.draw_prior(rng, min(many, 4) * n)
    drawn = np.where(np.isfinite(drawn), drawn, run.x[0])
    # Scouts need not follow the prior exactly, so most come from its marginals, which is cheaper.
    places = rng.uniform(0, len(drawn) - 1, (drawn.shape[1], many * n - len(drawn)))
    ordered, below = np.sort(drawn.T), places.astype(int)
    low, high = (np.take_along_axis(ordered, below + i, 1) for i in (0, 1))
    x = np.concatenate([drawn, (low + (places - below) * (high - low)).T])
    if many == 1:
        return x
    height = chains.evaluate(run.setting, x).at(1.0)
    run.work += many * chains.step_cost(run)
    known = np.argsort(run.log_mixture(x))
    levels = np.empty((x.shape[1] + 1, len(x)))
    levels[:-1] = np.hstack([columns.ranks(drawn).T, places]) / len(drawn)
    levels[-1, known] = np.linspace(0, 1, len(x))
    expected = np.argsort(_smoothed(height, levels, len(drawn)))
    peers = np.concatenate([known, expected]).reshape(n, 2 * many)
    return x[peers[np.arange(n), height[peers].argmax(1)]]


def _smoothed(height: np.ndarray, levels: np.ndarray, count: int) -> np.ndarray:
    """A sum of cubics in the rows of `levels`, fitted to the ranks of the first `count` heights."""
    few, ranks = levels[:, :count], np.argsort(np.argsort(height[:count]))
    design = np.vstack([few, few**2, few**2 * few, np.ones(count)])
    a, b, c = np.split(np.linalg.lstsq(design @ design.T, design @ ranks)[0][:-1], 3)
    squares = levels**2
    return a @ levels + b @ squares + c @ (squares * levels)


def _climb(chains: Chains, scouts: Run, scale: np.ndarray) -> np.ndarray:
    """A round of local steps, after which each scout resizes its own."""
    scouts.scale = scale  # type: ignore[assignment]
    path, tally = chains.move(scouts, tuning.ROUND, 1)
    tuning.remember(scouts, path, 0.5)
    return scale * np.exp(3 * (tally.walk_accepted / tuning.ROUND - 0.35))


def _survey(chains: Chains, scouts: Run, scale: np.ndarray, rng: np.random.Generator) -> None:
    """Learn the shape of what was found."""
    for _ in range(4):
        scale = _climb(chains, scouts, scale)
    scouts.scale = tuning.first_scale(scouts.micro, scouts.x.shape[1])
    for _ in range(3):
        scouts.regrow = True
        tuning.refit(scouts, rng)
        scouts.zeta = 1.0
        tuning.adapt(chains, scouts, 1)


def _absorb(chains: Chains, run: Run, scouts: Run, rng: np.random.Generator) -> None:
    run.funnel, run.bend = no_funnel(run.x.shape[1]), no_bend(run.x.shape[1])
    samples = (rng.permutation(group.history)[:3000] for group in (run, scouts))
    both = mixture.joined([mixture.grown(x, len(run.x), run.capacity // 2) for x in samples])
    run.mixture = both.reweighted(np.exp(both.log_weight) / 2)
    for _ in range(3):
        run.zeta = 0.2
        tuning.adapt(chains, run, 2)
    run.regrow = True
