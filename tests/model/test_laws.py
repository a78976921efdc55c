"""Noise laws against SciPy, at ordinary values and at their limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc._model.laws import cdf, log_prob

pytestmark = pytest.mark.usefixtures("double")
N = np.array([0.0, 1, 7, 30, 40])
POISSON = stats.poisson.logpmf(N, 30)


def with_zeros(logs):
    return np.logaddexp(np.log(0.8) + logs, np.where(N == 0, np.log(0.2), -np.inf))


def negative_binomial(a):
    return stats.nbinom.logpmf(N, a, a / (a + 30))


# A law as a function of its concentration, SciPy's log probabilities, and those of its limit.
LAWS = {
    "negative binomial": (lambda a: dist.NegativeBinomial2(30.0, a), negative_binomial, POISSON),
    "by logits": (
        lambda a: dist.NegativeBinomialLogits(a, np.log(30 / a)),
        negative_binomial,
        POISSON,
    ),
    "with zeros": (
        lambda a: dist.ZeroInflatedNegativeBinomial2(30.0, a, gate=0.2),
        lambda a: with_zeros(negative_binomial(a)),
        with_zeros(POISSON),
    ),
    "mixed": (
        lambda a: dist.MixtureGeneral(
            dist.Categorical(np.ones(2) / 2), [dist.NegativeBinomial2(30.0, a)] * 2
        ),
        negative_binomial,
        POISSON,
    ),
    "beta-binomial": (
        lambda a: dist.BetaBinomial(a, 3 * a, 40),
        lambda a: stats.betabinom.logpmf(N, 40, a, 3 * a),
        stats.binom.logpmf(N, 40, 0.25),
    ),
    "beta negative binomial": (
        lambda a: dist.BetaNegativeBinomial(3 * a, a, 5.0),
        lambda a: stats.betanbinom.logpmf(N, 5, a, 3 * a),
        stats.nbinom.logpmf(N, 5, 0.25),
    ),
    "Student": (
        lambda a: dist.StudentT(a, 3.0, 9.0),
        lambda a: stats.t.logpdf(N, a, 3, 9),
        stats.norm.logpdf(N, 3, 9),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_law_is_right_up_to_its_limit(name):
    law, truth, limit = LAWS[name]
    for a in (1e-6, 0.3, 5.0, 1e3):
        np.testing.assert_allclose(log_prob(law(a), N), truth(a), rtol=1e-9, atol=1e-9)
    for a in (1e14, 1e30, 1e200):
        np.testing.assert_allclose(log_prob(law(a), N), limit, atol=1e-8)


def test_the_negative_binomials_gradient_tail_and_support():
    def score(log_a):
        return log_prob(dist.NegativeBinomial2(30.0, jnp.exp(log_a)), N).sum()

    slope = (negative_binomial(np.exp(1e-5)) - negative_binomial(np.exp(-1e-5))).sum() / 2e-5
    assert jax.grad(score)(0.0) == pytest.approx(slope) and abs(jax.grad(score)(70.0)) < 1e-9
    assert cdf(dist.NegativeBinomial2(30.0, 1e30), 25.0) == pytest.approx(stats.poisson.cdf(25, 30))
    assert log_prob(dist.NegativeBinomial2(0.0, 2.0, validate_args=False), N[:1]) == 0


def test_a_value_at_the_open_end_of_a_support_is_refused():
    observe = lambda t, y, p: {"y": dist.Exponential(y)}  # noqa: E731
    model = jmmc.Model(lambda t, y, p: p["k"], 1.0, observe, {"k": dist.LogNormal()})
    with pytest.raises(jmmc.InputError, match=r"row 2.*0 is impossible under Exponential"):
        jmmc.fit(model, {"t": [1, 2], "y": [1, 0]}, progress=False)
