"""`predict(given=)`: the parameters of new subjects, in the light of their own rows."""

from typing import NamedTuple

import numpy as np

from jmmc._compile.blas import one_blas_thread
from jmmc._compile.xla.hints import kept
from jmmc._deadline import Deadline
from jmmc._errors import InputError, listed
from jmmc._inference.forecasting import shared_target
from jmmc._model.definition import Problem
from jmmc._model.hierarchy import laws_identity
from jmmc._sampling import strategy
from jmmc._sampling.subjects.chains import PIECE, PopulationChains
from jmmc._sampling.subjects.conditional import conditioned
from jmmc._sampling.weights import effective_size, normalised, resample
from jmmc._targets.population import PopulationTarget

_CANDIDATES = 2, 2048  # parameter sets: for each that is wanted, and at least
_FEWEST = 400  # effective draws of a subject
_SHARED = 0.1  # the effective share of the sets, below which the rows cannot reweight them


class Individualised(NamedTuple):
    picks: np.ndarray  # among the candidates
    own: dict[str, np.ndarray]  # (picks, subjects, ...)
    doubts: list[str]


def candidates(draws: int) -> int:
    return max(_CANDIDATES[0] * draws, _CANDIDATES[1])


def individualised(
    given: Problem, sets: dict[str, np.ndarray], draws: int, seed: int
) -> Individualised:
    """`sets` are the candidates. They are weighed by the rows, and each gets its own subjects."""
    model, rng, n = given.model, np.random.default_rng([seed, 1]), candidates(draws)
    target = PopulationTarget(given)
    # These programs take a subject's rows and inputs as arguments, so they serve the next one too.
    key = "given", len(given.table.labels), laws_identity(model)
    target.programs = kept(given.traced.programs, key, dict)
    options = strategy.Options(seed, None, None, "auto", 1.0)
    chains = PopulationChains(
        target, strategy.for_subjects(target, len(target.columns), PIECE, options), Deadline(None)
    )
    theta = np.zeros((n, 0))
    if model.space.shared:
        values = np.concatenate([sets[name].reshape(n, -1) for name in model.space.shared], 1)
        theta = shared_target(given).positions(values)
    with one_blas_thread():
        found = conditioned(chains, theta, rng)
    if impossible := given.table.labels[found.effective == 0].tolist():
        raise InputError(
            f"The given rows of {listed(impossible)} are impossible under this population, or no "
            "solve gets through them. Check their units, times and doses."
        )
    doubts = [
        f"The given rows of {listed(rough)} were hard to condition on: their draws are worth under "
        f"{_FEWEST}. Check those rows, or fit them together with the population."
        for rough in filter(None, [given.table.labels[found.effective < _FEWEST].tolist()])
    ]
    log_weights = found.log_likelihood.sum(1)
    is_possible = np.isfinite(log_weights)
    weights = normalised(log_weights) if is_possible.any() else np.zeros(n)
    if not is_possible.any() or effective_size(weights) < _SHARED * n:
        weights = is_possible + 1e-300
        doubts.append(
            "The given rows would change the shared parameters, which were left as they are. Fit "
            "them together with the population."
        )
    picks = rng.permutation(resample(rng, weights, draws))
    return Individualised(picks, target.own_values(theta[picks], found.effects[picks]), doubts)
