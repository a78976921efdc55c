"""Log probabilities of noise laws, in forms that hold at their extremes.

Several of NumPyro's take a difference of log gamma functions. As a concentration or the degrees of
freedom grow, that difference is lost in rounding, and may come out as a huge positive number, which
chains then find. The forms here tend to the right limit: Poisson's, the binomial or the normal law.
"""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.nn import softplus
from jax.scipy.special import gammaincc, gammaln, xlog1py
from numpyro import distributions as dist
from numpyro.distributions.util import validate_sample

_CATEGORICAL = dist.CategoricalProbs, dist.CategoricalLogits
_SHIFT = 6  # of the argument, beyond which Stirling's series is good to 1e-11
_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188
_AS_POISSON = 1e6  # a concentration, over the mean, at which the variances differ by a millionth


def has_noise(law: Any) -> bool:
    return hasattr(law, "log_prob")


def log_prob(law: Any, value: Array) -> Array:
    """Data are held as floats, and a law of categories uses its value as an index."""
    is_index = isinstance(law, _CATEGORICAL) or isinstance(
        getattr(law, "component_distribution", None), _CATEGORICAL
    )
    return _stable(law).log_prob(value.astype(int) if is_index else value)


def cdf(law: Any, value: Array) -> Array:
    if not isinstance(law, dist.GammaPoisson):
        return law.cdf(value)
    is_poisson = law.concentration > _AS_POISSON * (1 + law.mean)
    return jnp.where(is_poisson, gammaincc(value + 1, law.mean), law.cdf(value))


def log_rising(a: Any, n: Any) -> Array:
    """log Γ(a + n) − log Γ(a), by Stirling's series for both, with their large terms cancelled."""

    def series(x: Any) -> Any:
        inverse = 1 / x
        return inverse * functools.reduce(lambda rest, c: c + rest * inverse**2, _STIRLING[::-1])

    a = jnp.asarray(a, float)
    b, ratios = a + _SHIFT, [1 + n / (a + j) for j in range(_SHIFT)]
    shifted = (b + n - 0.5) * jnp.log1p(n / b) + n * (jnp.log(b) - 1) + series(b + n) - series(b)
    # In two halves, as the whole product may overflow in single precision.
    return shifted - jnp.log(math.prod(ratios[::2])) - jnp.log(math.prod(ratios[1::2]))


def _gamma_poisson(law: Any, n: Array) -> Array:
    ways = log_rising(law.concentration, n) - gammaln(n + 1.0)
    return ways - law.concentration * jnp.log1p(1 / law.rate) - xlog1py(n, law.rate)


def _negative_binomial_logits(law: Any, n: Array) -> Array:
    ways = log_rising(law.total_count, n) - gammaln(n + 1.0)
    return ways - law.total_count * softplus(law.logits) - n * softplus(-law.logits)


def _beta_odds(law: Any, successes: Array, failures: Array) -> Array:
    """The log probability of one sequence of trials, whose chance has a beta law."""
    a, b = law.concentration1, law.concentration0
    return (
        log_rising(a, successes) + log_rising(b, failures) - log_rising(a + b, successes + failures)
    )


def _beta_binomial(law: Any, n: Array) -> Array:
    ways = log_rising(law.total_count - n + 1, n) - gammaln(n + 1.0)
    return ways + _beta_odds(law, n, law.total_count - n)


def _beta_negative_binomial(law: Any, n: Array) -> Array:
    return log_rising(law.n, n) - gammaln(n + 1.0) + _beta_odds(law, n, law.n)


def _student_t(law: Any, value: Array) -> Array:
    height = log_rising(law.df / 2, 0.5) - jnp.log(jnp.pi * law.df) / 2 - jnp.log(law.scale)
    return height - (law.df + 1) / 2 * jnp.log1p(((value - law.loc) / law.scale) ** 2 / law.df)


# By the method that each stands in for, so that a subclass with one of its own is left alone.
_FORMS: dict[Any, Callable[..., Array]] = {
    dist.GammaPoisson.log_prob: _gamma_poisson,
    dist.NegativeBinomialLogits.log_prob: _negative_binomial_logits,
    dist.BetaBinomial.log_prob: _beta_binomial,
    dist.BetaNegativeBinomial.log_prob: _beta_negative_binomial,
    dist.StudentT.log_prob: _student_t,
}


def _stable(law: Any) -> Any:
    """A copy that uses the forms above, also within a mixture or a law with extra zeros."""
    if type(law) in (list, tuple):
        return type(law)(map(_stable, law))
    if not isinstance(law, dist.Distribution):
        return law
    found = copy.copy(law)
    vars(found).update({name: _stable(part) for name, part in vars(law).items()})
    if form := _FORMS.get(type(law).log_prob):
        vars(found)["log_prob"] = functools.partial(validate_sample(form), law)
    return found
