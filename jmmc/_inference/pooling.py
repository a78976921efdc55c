"""A population's fit, whose separate modes are sampled one by one and weighed by their evidence."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from jmmc._inference import judging
from jmmc._inference.judging import Judged
from jmmc._sampling.subjects.driver import PopulationSampler
from jmmc._sampling.weights import normalised, resample
from jmmc._verdict import shares
from jmmc._verdict.facts import Failure


def of_population(sampler: PopulationSampler, names: list[str]) -> Judged:
    parts = list(_by_cell(sampler, names))
    return parts[0] if len(parts) == 1 else _pooled(sampler, parts)


def _by_cell(sampler: PopulationSampler, names: list[str]) -> Iterator[Judged]:
    state = sampler.run()
    if state.phase != "divided":
        yield judging.of_chains(sampler, state, names)
        return
    for side in sampler.sides(state):
        for part in _by_cell(side, names):
            yield part
            # A resumed run judges anew, so that work must not count towards the next.
            sampler.chains.counters = part.state.counters


def _pooled(sampler: PopulationSampler, parts: list[Judged]) -> Judged:
    known = [part.evidence for part in parts if part.evidence]
    is_weighed = len(known) == len(parts)
    rough = [(sampler.rough_evidence(part.state), np.inf) for part in parts if not is_weighed]
    levels, errors = np.transpose(rough or known)
    weights = normalised(levels)
    heaviest = parts[weights.argmax()]
    failures = [x for part in parts for x in part.findings if isinstance(x, Failure)]
    failures = failures or list(shares.check(weights, errors))
    evidence = float(logsumexp(levels)), float(np.linalg.norm(weights * errors))
    has_chains = all(part.runs for part in parts)
    strategy = sampler.chains.strategy
    return heaviest._replace(
        state=heaviest.state._replace(counters=parts[-1].state.counters),
        draws=_mixed(parts, weights, strategy.draws, np.random.default_rng(strategy.seed)),
        findings=list(dict.fromkeys([*failures, *heaviest.findings])),
        evidence=evidence if is_weighed else None,
        diagnostics=_diagnostics(parts, weights, errors) if has_chains else {},
        runs=tuple(part.state for part in parts if has_chains),
    )


def _mixed(
    parts: list[Judged], weights: np.ndarray, most: int | None, rng: np.random.Generator
) -> np.ndarray:
    """As many draws as need no repeats. A chain's draws of one mode keep their order."""
    chains = min(len(part.draws) for part in parts)
    sizes = np.array([part.draws[..., 0].size for part in parts])
    draws = max(1, int(min(*(sizes / np.maximum(weights, 1e-9) / chains), most or np.inf) + 1e-6))
    modes = rng.permutation(resample(rng, weights, chains * draws)).reshape(chains, draws)
    mixed = np.empty((chains, draws, parts[0].draws.shape[2]), order="F")
    for k, part in enumerate(parts):
        rows = np.linspace(0, sizes[k], (modes == k).sum(), endpoint=False).astype(int)
        mixed[modes == k] = part.draws[np.unravel_index(rows, part.draws.shape[:2])]
    return mixed


def _diagnostics(
    parts: list[Judged], weights: np.ndarray, errors: np.ndarray
) -> dict[str, np.ndarray]:
    """The error of a mean includes that of the weights."""
    each = {k: np.stack([part.diagnostics[k] for part in parts]) for k in parts[0].diagnostics}
    means = np.stack([part.draws[..., :-1].mean((0, 1)) for part in parts])
    gaps = means - weights @ means
    variance = weights @ (np.stack([part.draws[..., :-1].var((0, 1)) for part in parts]) + gaps**2)
    with np.errstate(all="ignore"):
        squares = weights**2 @ (each["mcse"] ** 2 + (gaps * errors[:, None]) ** 2)
        ess = np.fmin(variance / squares, 1 / (weights**2 @ (1 / each["ess"])))
    worst = {name: each[name].max(0) for name in ("r_hat", "nested_r_hat")}
    return worst | {"mcse": np.sqrt(squares), "ess": ess}
