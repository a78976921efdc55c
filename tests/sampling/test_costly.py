"""What a costly target gets: a flow, thinner layers at its bounds, and landmarks."""

import warnings
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc._compile.devices import ParallelMap
from jmmc._sampling import evidence, strategy
from jmmc._sampling.block import Chain, Shared, Tally, block
from jmmc._sampling.migration import _with_ramps
from jmmc._sampling.moves.funnel import Funnel
from jmmc._sampling.proposal import Geometry, coordinates, fit_coordinates, mixture
from jmmc._sampling.proposal.box import Box
from jmmc._sampling.proposal.coordinates import Coordinates, Sample
from jmmc._sampling.proposal.flow import Couplings, Flow
from jmmc._sampling.state import Ensemble, History, Settling, first_state, plain_geometry
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup import legs, ridges, settling

pytestmark = pytest.mark.usefixtures("double")
HIGH, THIN = 1e6, 0.02  # each rate is log-uniform from 1 to the first


def logs_of(x, xp=np):
    return xp.log1p((HIGH - 1) / (1 + xp.exp(-x)))


def ridge_draws(seed, n):
    """The ratio of two rates is known, and a third follows the first's square."""
    rng = np.random.default_rng(seed)
    a, z = rng.uniform(0, np.log(HIGH) - 2, n), rng.standard_normal((n, 2))
    rates = np.exp([a + 2, a + 1 + THIN * z[:, 0], 3 + a**2 / 20 + 0.1 * z[:, 1]]).T
    return np.log((rates - 1) / (HIGH - rates))


def standardised(x, xp=np):
    a, b, c = logs_of(x, xp).T
    return a - 2, (b - a + 1) / THIN, (c - 3 - (a - 2) ** 2 / 20) / 0.1


def ridge(x, _):
    a, b, c = standardised(x, jnp)
    slope = (jax.nn.log_sigmoid(x) + jax.nn.log_sigmoid(-x) - logs_of(x, jnp)).sum()
    return Terms(jnp.where(a > 0, slope, -jnp.inf), -(b**2 + c**2) / 2), x


@pytest.fixture(scope="module")
def geometry():
    with jax.enable_x64(True):
        points = ridge_draws(0, 3000)
        heights = np.asarray(sum(jax.vmap(ridge, (0, None))(points, ())[0]))
        found = fit_coordinates(
            Sample(
                points, 3000, layers=np.full(3, np.log(HIGH)), log_density=heights, wants_flow=True
            )
        )
    fitted = mixture.grown(found.forward(points), 3000, 2)
    return Geometry(found, fitted, np.ones(3), (Funnel.idle(3),)).padded(2, True, True, None)


@pytest.mark.parametrize("kind", [Box, Flow])
def test_each_map_has_the_inverse_and_the_jacobian_that_it_claims(geometry, kind):
    found = geometry.coordinates.of(kind)
    x = (ridge_draws(1, 200) + np.random.default_rng(0).standard_cauchy((200, 3))).clip(-60, 60)
    y, slopes = found.forward(x), jax.jit(jax.vmap(jax.jacfwd(found.forward)))(x)
    assert not np.allclose(x, y)
    np.testing.assert_allclose(found.inverse(y), x, atol=1e-7)
    np.testing.assert_allclose(found.log_jacobian(x, y), np.linalg.slogdet(slopes)[1], atol=1e-7)
    on_the_way_back = Coordinates((found,)).pulled_back(y)[1]
    np.testing.assert_allclose(on_the_way_back, np.linalg.slogdet(slopes)[1], atol=1e-6)


@pytest.mark.parametrize(
    "broken", [None, *(pytest.param(k, marks=pytest.mark.slow) for k in (Box, Flow))]
)
def test_macro_moves_follow_a_ridge_to_its_bound_and_need_the_jacobians(
    geometry, broken, monkeypatch
):
    if broken:
        right = coordinates._pulled_back

        def without_jacobian(one, y):
            x, log_jacobian = right(one, y)
            return x, 0.0 if isinstance(one, broken) else log_jacobian

        monkeypatch.setattr(coordinates, "_pulled_back", without_jacobian)
    x = ridge_draws(1, 12_000)
    own = Chain(x, np.ones(len(x)), np.arange(len(x), dtype=np.uint32))
    shared = Shared(geometry, records=np.int32(1), thin=np.int32(20), zeta=0.3)
    program = ParallelMap(block(ridge, None, 3), 512, lanes=True, native=True)
    _, end, counts = program(own, shared)
    a, b, c = standardised(end)
    p = [stats.kstest(z, "norm").pvalue for z in (b, c, stats.norm.ppf(a / (np.log(HIGH) - 2)))]
    assert min(p) < 1e-8 if broken else min(p) > 1e-4
    assert broken or Tally(*counts.T).summed().macro_rate > 0.6


def test_the_step_with_a_flow_lowers_for_cuda_without_a_callback(geometry, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    own = Chain(ridge_draws(1, 8), np.ones(8), np.arange(8, dtype=np.uint32))
    program = jax.jit(jax.vmap(block(ridge, None, 3), (0, None)))
    text = jax.export.export(program, platforms=["cuda"])(own, Shared(geometry)).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text.replace("without_a_callback", "")


@pytest.mark.slow
def test_a_run_with_a_flow_and_landmarks_is_right_and_resumes_as_it_was(tmp_path, monkeypatch):
    """Twin curved ridges, one of which has a hundredth of the mass."""

    def log_likelihood(p):
        x = p["x"]
        bends = [((x[1:] - side * (3 + x[0] ** 2)) ** 2).sum() / 0.05**2 for side in (1, -1)]
        return jnp.logaddexp(-bends[0] / 2, np.log(0.01) - bends[1] / 2) + (x[1:] ** 2).sum() / 200

    def sample(**options):
        priors = {"x": dist.Normal(0, np.array([1.0, 10, 10]))}
        return jmmc.sample(log_likelihood, priors, progress=False, checkpoint=tmp_path, **options)

    monkeypatch.setattr(strategy, "COSTLY", 0)
    monkeypatch.setattr(settling, "_is_worth_a_flow", lambda *args: True)
    monkeypatch.setattr(legs, "SURPRISE", -5.0)  # so that a bridge is built
    first = sample(draws=50)
    with np.load(tmp_path / "state.npz") as state:
        assert state["geometry.coordinates.maps.Flow.is_used"] and len(state["landmarks.x"])
    result = sample(draws=200)
    x, row = result.draws["x"], result.summary().loc["x[0]"]
    np.testing.assert_array_equal(x[:, :50], first.draws["x"])
    assert result.ok and abs(row["sd"] - 1) < 5 / row["ess"] ** 0.5
    assert abs((x[..., 1] < 0).mean() - 0.01 / 1.01) < 5 * 0.1 / row["ess"] ** 0.5
    exact = np.log(1.01 * (0.05 / 10) ** 2)
    assert abs(result.log_evidence - exact) < 5 * result.log_evidence_error


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [60, 4])
def test_chains_from_one_end_of_a_ridge_find_the_rest_or_say_that_they_have_not(
    rounds, monkeypatch
):
    def log_likelihood(p):
        x = p["x"]
        return -(((x[1:] - jnp.sin(jnp.arange(1, 4) * x[0])) / 0.02) ** 2).sum() / 2

    def at_one_end(chains, state):
        state = heaviest(chains, state)
        rows = np.resize(np.argsort(state.ensemble.x[:, 0])[:32], len(state.ensemble.x))
        ensemble = state.ensemble.take(rows)
        state = state._replace(ensemble=ensemble, history=History.of(ensemble, 32))
        return state._replace(geometry=plain_geometry(ensemble.x)).settled(wants_flow=True)

    monkeypatch.setattr(strategy, "COSTLY", 0)
    monkeypatch.setattr(settling, "_is_worth_a_flow", lambda *args: True)
    heaviest = legs.with_the_heaviest
    monkeypatch.setattr(legs, "with_the_heaviest", at_one_end)
    monkeypatch.setattr(legs, "_MOST_BRIDGES", 0)
    monkeypatch.setattr(settling, "_MOST_ROUNDS", rounds)
    # Slides would cover this ridge at once, and leave nothing for the flow's rounds to find.
    monkeypatch.setattr(ridges, "slid", lambda chains, state, rng: state)
    priors = {"x": dist.Uniform(np.array([0.0, -2, -2, -2]), np.array([3.0, 2, 2, 2]))}
    with warnings.catch_warnings(action="ignore"):
        result = jmmc.sample(log_likelihood, priors, progress=False, draws=200)
    if rounds == 4:
        assert "still finding more of the posterior" in " ".join(result.warnings)
        return
    row, exact = result.summary().loc["x[0]"], 3 * np.log(0.02 * (2 * np.pi) ** 0.5 / 4)
    assert result.ok and abs(row["mean"] - 1.5) < 5 * row["mcse"]
    assert abs(result.log_evidence - exact) < 5 * result.log_evidence_error


@pytest.mark.parametrize(
    "rate, restarts, expected", [(0.5, 0, False), (0.5, 1, True), (0.1, 0, True)]
)
def test_a_mixture_that_mostly_fits_gets_a_second_try_before_a_flow(rate, restarts, expected):
    state = first_state(Ensemble(np.eye(3), None, Setting()), None, 3)
    tally = state.draws.tally._replace(macro_tries=1.0, macro_accepted=rate)
    state = state._replace(draws=state.draws._replace(tally=tally, restarts=restarts))
    assert settling.needs_a_flow(state, is_slow=True) == expected
    assert not settling.needs_a_flow(state, is_slow=False)


def test_a_rise_of_the_evidence_counts_beyond_its_noise():
    def rise(found, error=0.0):
        record = Settling(log_evidence=np.array(found), evidence_error=np.full(len(found), error))
        return settling.rise(record)

    rising = [-9.0, -7.0, -6.0, -5.5, -5.3, -5.2]
    assert rise(rising) == pytest.approx(0.3) and rise(rising, 0.2) < 0
    assert rise([*rising, -5.19, -5.18, -5.18]) == pytest.approx(0.02)


@pytest.mark.parametrize(
    "direct, weights, wanted",
    [
        ((-352.15, 0.08), 177, (-352.15, 0.08)),  # Lorenz-96, for which a flow gives −352.08
        ((-353.27, 0.08), 177, (-353.51, 0.25)),
        ((-355.0, 0.08), 177, (-353.51, 0.07)),
        ((-355.0, 0.02), 2500, (-355.0, 0.02)),
    ],
)
def test_a_few_weights_can_show_that_tempering_fell_short(direct, weights, wanted):
    assert evidence.better(direct, weights, tempered=(-353.51, 0.07)) == pytest.approx(wanted)


@pytest.mark.parametrize("rounds, wants_flow", [(0, False), (1, False), (2, True)])
def test_a_flow_waits_for_the_third_round(rounds, wants_flow, monkeypatch):
    x = np.random.default_rng(0).standard_normal((8, 3))
    state = first_state(Ensemble(x, Terms(np.zeros(8), np.zeros(8)), Setting()), None, 8)
    state = state.settled(
        rounds=rounds, best_rate=0.1, has_chosen_solver=True, snapshots=np.zeros((1, 8, 4))
    )
    moved = SimpleNamespace(tally=SimpleNamespace(macro_rate=0.1), log_evidence=(0.0, 0.1))
    monkeypatch.setattr(settling, "_plain_round", lambda chains, state, rng: (state, moved))
    monkeypatch.setattr(settling, "_is_worth_a_flow", lambda *_: True)
    for module, name in (settling, "refit"), (ridges, "slid"):
        monkeypatch.setattr(module, name, lambda chains, state, rng: state)
    chains = SimpleNamespace(
        spent=lambda: 0.0,
        counters=SimpleNamespace(work=0.0),
        strategy=SimpleNamespace(work_cap=1.0, proposal="micro-macro"),
        target=SimpleNamespace(is_update=False),
    )
    after = settling.settle(chains, state, np.random.default_rng(0))
    assert after.settling.wants_flow == wants_flow


def test_a_flow_of_format_5_is_the_same_map():
    rng, prefix = np.random.default_rng(0), "geometry.coordinates.maps.Flow.couplings."
    shapes = {"inner": (3, 5), "inner_bias": (5,), "outer": (5, 6), "outer_bias": (6,)}
    old = {name: rng.normal(size=(1, *shape)) for name, shape in shapes.items()}
    old["mask"], z = np.array([[1.0, 1, 0]]), rng.normal(size=(10, 3))
    hidden = (z * old["mask"]) @ old["inner"][0] + old["inner_bias"]
    both = hidden / np.sqrt(1 + hidden**2) @ old["outer"][0] + old["outer_bias"]
    new = _with_ramps({prefix + name: value for name, value in old.items()})
    layer = Couplings(*(new[prefix + name][0] for name in Couplings._fields))
    np.testing.assert_allclose(layer.shift_and_log_scale(z)[0][:, 2], both[:, 2])


@pytest.mark.parametrize("rate, is_worth_it", [(0.1, True), (0.2, False), (0.5, False)])
def test_only_a_poor_mixture_gives_way_to_a_flow_where_the_draws_would_be_quick(rate, is_worth_it):
    x = np.random.default_rng(0).standard_normal((8, 3))
    state = first_state(Ensemble(x, None, Setting()), None, 8)
    costly = SimpleNamespace(second=1e6, is_costly=True)
    chains = SimpleNamespace(strategy=costly, step_cost=lambda state: 1.0)
    moved = SimpleNamespace(tally=SimpleNamespace(macro_rate=rate), steps_to_forget=50)
    assert settling._is_worth_a_flow(chains, state, moved) == is_worth_it
