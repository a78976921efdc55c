"""The compiled block that a fit runs: exact, and fit for a GPU."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from models import LINEAR, linear_data
from scipy import special, stats

from jmmc._compile.devices import ParallelMap
from jmmc._model.model import definition_of
from jmmc._sampling.block import Chain, Shared, Tally, block
from jmmc._sampling.moves import hamiltonian, independent
from jmmc._sampling.moves.crank_nicolson import PreconditionedCrankNicolson
from jmmc._sampling.moves.funnel import Funnel
from jmmc._sampling.proposal import Geometry, columns, fit_coordinates, mixture
from jmmc._sampling.proposal.box_cox import BoxCox
from jmmc._sampling.proposal.centring import Centring
from jmmc._sampling.proposal.coordinates import Coordinates, Sample
from jmmc._sampling.proposal.noncentring import NonCentring
from jmmc._sampling.proposal.shear import Shear
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.weights import effective_size, next_beta, normalised, resample
from jmmc._targets.ode import OdeTarget

pytestmark = pytest.mark.usefixtures("double")


def funnel_draws(seed, n):
    z = np.random.default_rng(seed).standard_normal((n, 3))
    return np.column_stack([2 * z[:, 0], np.exp(z[:, :1]) * z[:, 1:]])


def funnel(x, _):
    return Terms(-(x[0] ** 2) / 8, -x[0] - (x[1:] ** 2).sum() * jnp.exp(-x[0]) / 2), x


def inputs(x, points, zeta, data=(), coordinates=None):
    coordinates = coordinates or fit_coordinates(Sample(points, len(points)))
    fitted = mixture.padded(mixture.grown(coordinates.forward(points), len(points), 8), 8)
    moves = (Funnel.fit(np.random.default_rng(0), points, len(points)),)
    geometry = Geometry(coordinates, fitted, np.ones(x.shape[1]), moves)
    shared = Shared(
        geometry, data, records=np.int32(1), thin=np.int32(40), zeta=zeta, usual_log_weight=1.0
    )
    return Chain(x, np.ones(len(x)), np.arange(len(x), dtype=np.uint32)), shared


def moved(function, own, shared):
    """The last positions and the tally."""
    steps = block(function, function if shared.every else None, own.x.shape[1])
    _, x, counts = ParallelMap(steps, 512, lanes=True, native=True)(own, shared)
    return x, Tally(*counts.T)


@pytest.mark.parametrize(
    "every, broken, zeta",
    [
        (0, None, 0.6),
        (0, (independent.Independent, "log_correction"), 0.6),
        (0, (Funnel, "log_correction"), 0.6),
        (0, None, 0.99),
        (0, (PreconditionedCrankNicolson, "log_correction"), 0.99),
        (1, None, 1.0),
        (3, None, 0.5),
        (1, (hamiltonian.Hamiltonian, "log_correction"), 1.0),
        (1, (hamiltonian, "_log_density"), 1.0),
    ],
)
def test_the_fitted_moves_need_their_hastings_terms(every, broken, zeta, monkeypatch):
    if broken:
        monkeypatch.setattr(*broken, lambda *args: 0.0)
    x = funnel_draws(1, 12_000)
    own, shared = inputs(x, funnel_draws(0, 3000), zeta)
    assert (
        shared.geometry.has_special_move
        and np.isfinite(shared.geometry.mixture.log_weight).sum() > 2
    )
    end = moved(funnel, own, shared._replace(every=np.int32(every), usual_leaps=6.0))[0]
    assert (end != x).any(1).mean() > 0.95
    standard = end[:, 0] / 2, end[:, 1] * np.exp(-end[:, 0] / 2)
    p = min(stats.kstest(z, "norm").pvalue for z in standard)
    assert p < 1e-8 if broken else p > 1e-4


def ridge_draws(seed, n):
    z = np.random.default_rng(seed).standard_normal((n, 6))
    z[:, 5] = 0.02 * z[:, 5] + 0.2 * z[:, 0] * z[:, 1]
    return z * [3, 3, 1, 1, 1, 1]


def ridge(x, _):
    gap = (x[5] - 0.2 * x[0] * x[1] / 9) / 0.02
    return Terms(-((x[:5] / jnp.array([3, 3, 1, 1, 1])) ** 2).sum() / 2, -(gap**2) / 2), x


@pytest.mark.parametrize("broken", [False, True])
def test_macro_moves_follow_a_ridge_and_count_the_guard_of_the_tails(broken, monkeypatch):
    monkeypatch.setattr(independent, "guard_share", lambda d: 0.4)
    if broken:
        monkeypatch.setattr(independent.Tails, "log_densities", lambda self, x, _: x - np.inf)
    own, shared = inputs(ridge_draws(1, 12_000), ridge_draws(0, 3000), 0.0)
    x, tally = moved(ridge, own, shared._replace(log_evidence=(guess := 5.0)))
    z = np.column_stack(
        [x[:, :5] / [3, 3, 1, 1, 1], (x[:, 5] - 0.2 * x[:, 0] * x[:, 1] / 9) / 0.02]
    )
    p = stats.kstest((z**2).sum(1), "chi2", (6,)).pvalue
    assert p < 1e-8 if broken else p > 1e-4
    assert tally.macro_accepted.sum() > 0.4 * tally.macro_tries.sum()
    evidence = np.exp(guess) * tally.weight / tally.macro_tries / ((2 * np.pi) ** 3 * 9 * 0.02)
    assert (abs(evidence.mean() - 1) > 4 * evidence.std() / len(evidence) ** 0.5) == broken


def rates_draws(seed, n):
    """Logarithms of three rates whose sum is known to 2%, and whose shares are Dirichlet."""
    rng = np.random.default_rng(seed)
    return np.log(rng.dirichlet([8, 8, 8], n)) + 0.02 * rng.standard_normal((n, 1))


def rates(x, _):
    total = jax.nn.logsumexp(x)
    return Terms(8 * (x - total).sum(), -((total / 0.02) ** 2) / 2), x


@pytest.mark.parametrize("broken", [False, True])
def test_a_sum_of_rates_is_straightened_and_needs_its_jacobian(broken, monkeypatch):
    own, shared = inputs(rates_draws(1, 12_000), rates_draws(0, 3000), 0.3)
    np.testing.assert_allclose(shared.geometry.coordinates.of(BoxCox).power, 1, atol=0.15)
    # The funnel move is exact for any funnel, so it is made to take part.
    funnel = dataclasses.replace(Funnel.idle(3), share=np.array(0.5), axis=np.array([0.1, -0.1, 0]))
    if broken:
        monkeypatch.setattr(BoxCox, "log_jacobian", lambda self, x, y: 0 * x[0])
    x, tally = moved(
        rates,
        own,
        shared._replace(geometry=shared.geometry._replace(moves=(funnel,))),
    )
    logs = special.log_softmax(x, 1).mean(1)
    p = stats.ttest_1samp(logs, special.digamma(8) - special.digamma(24)).pvalue
    assert p < 1e-8 if broken else p > 1e-4
    assert tally.macro_accepted.sum() > 0.6 * tally.macro_tries.sum()


TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
WIDENING = 0.3 * np.array([[1, 1, 0, 0], [0, 0, 1, 1]])


def noisy_draws(seed, n):
    """Two log noise levels, each of which widens two oblique directions."""
    z = np.random.default_rng(seed).standard_normal((n, 6))
    return np.column_stack([(z[:, :4] * np.exp(z[:, 4:] @ WIDENING)) @ TURN, z[:, 4:]])


def noisy(x, _):
    logs = x[4:] @ WIDENING
    squares = ((TURN @ x[:4]) * jnp.exp(-logs)) ** 2
    return Terms(-(x[4:] ** 2).sum() / 2, -(squares / 2 + logs).sum()), x


@pytest.mark.parametrize("broken", [False, True])
def test_noise_levels_are_noncentred_and_that_needs_its_jacobian(broken, monkeypatch):
    points = noisy_draws(0, 3000)
    (found,) = NonCentring.candidates(Sample(points, len(points), is_final=True))
    assert found.rates.any(0).tolist() == [False] * 4 + [True] * 2
    own, shared = inputs(
        noisy_draws(1, 12_000),
        points,
        0.2,
        coordinates=Coordinates(
            (
                Centring.identity(4),
                found,
            )
        ),
    )
    if broken:
        monkeypatch.setattr(NonCentring, "log_jacobian", lambda self, x, y: 0 * x[0])
    x, tally = moved(noisy, own, shared)
    p = min(stats.kstest(level, "norm").pvalue for level in x[:, 4:].T)
    assert p < 1e-8 if broken else p > 1e-4
    assert broken or tally.macro_accepted.sum() > 0.7 * tally.macro_tries.sum()


@pytest.mark.parametrize(
    "kind, draws", [(BoxCox, rates_draws), (Shear, ridge_draws), (NonCentring, noisy_draws)]
)
def test_each_map_has_the_inverse_and_the_jacobian_that_it_claims(kind, draws):
    points, rng = draws(0, 3000), np.random.default_rng(0)
    found = kind.candidates(Sample(points, 3000, is_final=True))[0]
    x = points.mean(0) + points.std(0) * rng.standard_cauchy((200, points.shape[1]))
    y, slopes = found.forward(x), jax.vmap(jax.jacfwd(found.forward))(x)
    assert not np.allclose(x, y)
    np.testing.assert_allclose(found.inverse(y), x, atol=1e-10)
    np.testing.assert_allclose(found.log_jacobian(x, y), np.linalg.slogdet(slopes)[1], atol=1e-12)
    plain = kind.candidates(Sample(rng.normal(size=points.shape), 3000, is_final=True))[0]
    np.testing.assert_array_equal(plain.forward(x), x)


@pytest.mark.parametrize("kind", ["fixed", "stiff"])
def test_the_step_lowers_for_cuda_without_a_callback(kind, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    target = OdeTarget(definition_of(LINEAR).read(linear_data(), None, None, {}), False, False)
    x = np.random.default_rng(0).standard_normal((64, 2))
    arguments = inputs(x, x, 0.5, target.arguments(Setting(kind, 0.1, 1e-4, 100.0)))

    def lowered(function, smooth=None):
        program = jax.jit(jax.vmap(block(function, smooth, 2), (0, None)))
        return jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()

    text = lowered(
        target.function(kind, False), target.function(kind, True) if kind == "fixed" else None
    )
    assert "stablehlo.while" in text and not re.search("custom_call @\\w*callback", text)

    def calling_back(u, data):
        return Terms(u[0], jax.pure_callback(np.sin, u[1], u[1], vmap_method="expand_dims")), u

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowered(calling_back)


def test_weights():
    np.testing.assert_allclose(
        normalised(np.array([0, np.nan, 0, np.log(2)])), [0.25, 0, 0.25, 0.5]
    )
    rng = np.random.default_rng(0)
    for scale in (10, 1e6, 1e80):
        logs = -scale * rng.chisquare(3, 1000)
        weights = normalised(next_beta(logs, 0.0, 0.5) * logs)
        assert effective_size(weights) == pytest.approx(500, rel=0.01)
        assert (
            abs(np.bincount(resample(rng, weights, 1000), minlength=1000) - 1000 * weights) < 1
        ).all()


@pytest.mark.parametrize("n", [1, 2, 801])
def test_order_statistics_are_numpy_s(n):
    x = np.random.default_rng(0).standard_cauchy((n, 3))
    before, levels = np.asfortranarray(x), [0, 0.1, 0.5, 0.93, 1]
    np.testing.assert_allclose(columns.quantiles(before, levels), np.quantile(x, levels, axis=0))
    np.testing.assert_array_equal(columns.ranks(before), stats.rankdata(x, axis=0) - 1)
    np.testing.assert_array_equal(before, x)


def sheet_draws(seed, n):
    """A log scale, an effect whose product with it is known to 3%, and two that are unknown."""
    z = np.random.default_rng(seed).standard_normal((n, 4))
    return np.column_stack([z[:, 0] / 2, (1 + 0.03 * z[:, 1]) * np.exp(-z[:, 0] / 2), z[:, 2:]])


def sheet(x, _):
    seen = -(((x[1] * jnp.exp(x[0]) - 1) / 0.03) ** 2) / 2
    return Terms(x[0] - 2 * x[0] ** 2 - (x[2:] ** 2).sum() / 2, seen), x


@pytest.mark.parametrize("broken", [False, True])
def test_centring_flattens_what_the_data_fix_and_needs_its_jacobian(broken, monkeypatch):
    unit, points = np.eye(4), sheet_draws(0, 3000)
    whole = Centring(unit[:1], np.zeros(1), 1 - unit[:1], unit, unit)
    coordinates = fit_coordinates(Sample(points, len(points), hierarchies=whole))
    np.testing.assert_allclose(np.sort(coordinates.of(Centring).powers), [[0, 0, 0, 1]], atol=0.01)
    own, shared = inputs(sheet_draws(1, 12_000), points, 0.5, coordinates=coordinates)
    funnel = Funnel(np.array(0.5), unit[0] / 2, np.zeros(4), unit, unit, 0.2 * unit[3])
    shared = shared._replace(geometry=shared.geometry._replace(moves=(funnel,)))
    if broken:
        monkeypatch.setattr(Centring, "log_jacobian", lambda *args: 0.0)
    x, tally = moved(sheet, own, shared)
    p = stats.kstest(2 * x[:, 0], "norm").pvalue
    assert p < 1e-8 if broken else p > 1e-4 and tally.summed().macro_rate > 0.6
