"""The manifold move, and the survey that takes it."""

import functools
from types import SimpleNamespace

import numpy as np
import pytest
from host_chains import chains_at
from numpyro import distributions as dist
from scipy import stats

import jmmc
from jmmc._sampling import manifold, strategy
from jmmc._sampling.block import Tally
from jmmc._sampling.modes.surface import Surface
from jmmc._sampling.proposal.flow import Flow
from jmmc._sampling.state import Tempering
from jmmc._sampling.target import Setting, Terms
from jmmc._sampling.warmup import settling, survey
from jmmc._sampling.warmup.tuning import Round


class Ridge:
    """Two standard normal coordinates, and a third that follows a function of them closely."""

    def __init__(self, bend, thin):
        self.bend, self.thin = bend, thin

    def standardised(self, x):
        return x[:, 0], x[:, 1], (x[:, 2] - self.bend(x[:, 0], x[:, 1])) / self.thin

    def look(self, x):
        a, b, z = self.standardised(x)
        return Terms(-(a**2 + b**2) / 2, -(z**2) / 2), z[:, None]

    def draws(self, n):
        a, b, z = np.random.default_rng(1).standard_normal((3, n))
        return np.column_stack([a, b, self.bend(a, b) + self.thin * z])

    def smallest_p(self, x):
        return min(stats.kstest(z, "norm").pvalue for z in self.standardised(x))

    def moved(self, x, steps, reach):
        surface, rng = Surface(self.look, None, np.ones(3)), np.random.default_rng(0)
        walkers = manifold.Walkers.at(surface, x)
        for _ in range(steps):
            manifold.step(surface, walkers, np.full(len(x), reach), rng)
        return walkers.x


SADDLE = Ridge(lambda a, b: np.exp(a) / 2 + a * b, thin=1e-4)


@pytest.mark.parametrize("broken", [None, "volume", "drift"])
def test_the_move_keeps_the_posterior_and_needs_its_hastings_terms(broken, monkeypatch):
    def log_proposal(planes, aim, whole=manifold._Planes.log_proposal):
        without = {"volume": {"log_volume": 0.0}, "drift": {"drift": 0.0}}[broken]
        return whole(planes._replace(**without), aim)

    if broken:
        monkeypatch.setattr(manifold._Planes, "log_proposal", log_proposal)
    end = SADDLE.moved(start := SADDLE.draws(10_000), steps=25, reach=1.0)
    assert SADDLE.smallest_p(end) < 1e-8 if broken else SADDLE.smallest_p(end) > 1e-4
    assert (end != start).any(1).mean() > 0.99


@pytest.mark.parametrize("broken", [False, True])
def test_on_a_folded_surface_the_move_needs_the_way_back(broken, monkeypatch):
    if broken:
        monkeypatch.setattr(manifold, "_leads_back", lambda *arguments: True)
    folded = Ridge(lambda a, b: np.sin(3 * a) * (a > 0) * a, thin=1e-3)
    end = folded.moved(folded.draws(10_000), steps=40, reach=2.0)
    assert folded.smallest_p(end) < 1e-8 if broken else folded.smallest_p(end) > 1e-4


def surveying(x, look):
    chains, state = chains_at(x, look, lambda rng, n: 3 * rng.standard_normal((n, 3)), unit=1e10)
    chains.target.values = lambda x: (x, -(x**2).sum(1) / 18)
    return chains, state


def test_a_survey_from_one_point_finds_the_whole_of_a_thin_ridge():
    chains, state = surveying(np.tile([0, 0, 0.5], (512, 1)), SADDLE.look)
    visited = survey.walk(chains, state, np.random.default_rng(0), is_first=True)
    assert SADDLE.smallest_p(visited[:, -1]) > 1e-4


def test_a_chain_does_not_follow_its_walker_to_where_its_own_solver_fails():
    def failing(x):
        terms, residuals = SADDLE.look(x)
        return terms._replace(likelihood=np.where(x[:, 0] > 1, np.nan, terms.likelihood)), residuals

    start = SADDLE.draws(1000)
    chains, state = surveying(start := start[start[:, 0] < 0][:300], SADDLE.look)
    visited = survey.walk(chains, state, np.random.default_rng(0), is_first=False)
    after, _ = survey.with_walk(surveying(start, failing)[0], state, visited)
    n, is_lost = len(visited), visited[:, -1, 0] > 1
    assert is_lost.any() and n < len(start)
    expected = np.concatenate([np.where(is_lost[:, None], start[:n], visited[:, -1]), start[n:]])
    np.testing.assert_array_equal(after.ensemble.x, expected)
    np.testing.assert_allclose(after.ensemble.log_density(), SADDLE.look(expected)[0].at(1.0))
    assert np.isfinite(after.history.terms.at(1.0)).all()


@pytest.mark.parametrize("wall, kind", [(0.5, "stiff"), (10, "exact")])
def test_the_chains_get_another_solver_if_theirs_fails_where_the_walkers_went(wall, kind):
    def evaluate(setting, x):
        terms, fails = SADDLE.look(x)[0], (x[:, 0] > wall) & (setting.kind != "stiff")
        return terms._replace(likelihood=np.where(fails, np.nan, terms.likelihood))

    start = SADDLE.draws(1000)
    chains, state = surveying(start[start[:, 0] < 0][:256], SADDLE.look)
    chains.evaluator, chains.target.refine = lambda tuning: evaluate, lambda *_: Setting("stiff")
    state = state._replace(tempering=Tempering(np.zeros(8), np.arange(256))).settled(rounds=1)
    after = survey.surveyed(chains, state, np.random.default_rng(0))[0].ensemble
    assert after.setting.kind == kind and SADDLE.smallest_p(after.x) > 1e-4


@pytest.mark.parametrize("share", [0, 0.1, 0.3])
def test_a_walk_tells_what_share_of_the_posterior_the_proposal_misses(share):
    def log_kappa(x):
        return SADDLE.look(x)[0].at(1.0) - 50 * (x[:, 1] < stats.norm.ppf(share))

    start = SADDLE.draws(2000)
    start = start[start[:, 1] > stats.norm.ppf(share)][:256]
    chains, state = surveying(start, SADDLE.look)
    state = state._replace(geometry=SimpleNamespace(log_density=log_kappa, flow=Flow.identity(3)))
    rng = np.random.default_rng(0)
    missed = survey.with_walk(chains, state, survey.walk(chains, state, rng, is_first=False))[
        1
    ].missed
    # Each walker counts as one draw, though it is worth more.
    assert abs(missed - share) <= 4 * (share * (1 - share) / len(start)) ** 0.5


def test_the_walkers_set_out_from_where_their_last_walk_ended(monkeypatch):
    """The kernel's round, which here moves every chain, must not count for them."""

    def flow_round(chains, state, rng):
        tally = Tally(*np.ones(len(Tally._fields)))
        moved = state._replace(ensemble=state.ensemble._replace(x=state.ensemble.x + 100))
        return moved, Round(tally, 1, 0.5, False, (0.0, 0.0))

    chains, state = surveying(SADDLE.draws(300), SADDLE.look)
    chains.spent, chains.step_cost = lambda: 0.0, lambda state: 1.0
    chains.slots, chains.counters = lambda tuning: 8, SimpleNamespace(work=0)
    chains.target.is_update = False
    vars(chains.strategy).update(work_cap=1, second=1, proposal="micro-macro")
    monkeypatch.setattr(settling, "_flow_round", flow_round)
    monkeypatch.setattr(settling, "prepare_training", lambda d: None)
    monkeypatch.setattr(settling, "refit", lambda chains, state, rng: state)
    state = state.settled(wants_flow=True, rounds=1, snapshots=np.zeros((1, 300, 4)))
    after = settling.settle(chains, state, np.random.default_rng(0)).ensemble
    walked = survey.walk(chains, state, np.random.default_rng(0), is_first=False)[:, -1]
    np.testing.assert_array_equal(after.x, np.vstack([walked, state.ensemble.x[256:] + 100]))


@pytest.mark.parametrize("missed, rounds", [(0.01, 2), (0.07, 4), (None, 4), (0.2, None)])
def test_the_rounds_end_early_only_if_a_walk_finds_the_flow_complete(missed, rounds):
    chains, state = surveying(SADDLE.draws(10), SADDLE.look)
    chains.target.is_update, chains.strategy = False, SimpleNamespace(work_cap=1, second=1)

    def has_arrived(done):
        level = {"log_evidence": np.zeros(done), "evidence_error": np.zeros(done)}
        now = state.settled(rounds=done, wants_flow=True, **level)
        return settling._has_arrived(chains, now, missed)

    assert next(filter(has_arrived, range(1, 20)), None) == rounds


@pytest.mark.parametrize(
    "missed, rise, expected", [(0.01, 0.07, True), (0.07, 0.07, False), (0.01, 0.15, False)]
)
def test_a_complete_flow_may_rise_only_by_what_the_verdict_allows(missed, rise, expected):
    chains, state = surveying(SADDLE.draws(10), SADDLE.look)
    chains.target.is_update, chains.strategy = False, SimpleNamespace(work_cap=1, second=1)
    level = {"log_evidence": np.array([0, 0, 0, rise]), "evidence_error": np.zeros(4)}
    state = state.settled(rounds=4, wants_flow=True, **level)
    assert settling._has_arrived(chains, state, missed) == expected


@pytest.mark.slow
def test_a_fit_with_a_survey_is_right_and_resumes_as_it_was(tmp_path, monkeypatch):
    """The data fix a + b, so given that sum a is uniform under exponential priors."""
    model = jmmc.Model(
        lambda t, y, p: -(p["a"] + p["b"]) * y,
        1.0,
        lambda t, y, p: {"y": dist.Normal(y, 1e-3)},
        {"a": dist.Exponential(1.0), "b": dist.Exponential(1.0)},
    )
    data = {"t": (t := np.linspace(0.1, 2, 12)), "y": np.exp(-t)}
    monkeypatch.setattr(strategy, "COSTLY", 0)
    monkeypatch.setattr(strategy, "_UNIT", 0.2)
    monkeypatch.setattr(settling, "_is_worth_a_flow", lambda *arguments: True)
    walks, walk = [], survey.walk

    def counted(*arguments, **options):
        walks.append(None)
        if len(walks) == 2:
            raise RuntimeError("The process has died.")
        return walk(*arguments, **options)

    monkeypatch.setattr(survey, "walk", counted)
    fit = functools.partial(jmmc.fit, model, data, draws=50, progress=False)
    with pytest.raises(RuntimeError, match="died"):
        fit(checkpoint=tmp_path)
    resumed, whole = fit(checkpoint=tmp_path), fit()
    np.testing.assert_array_equal(resumed.draws["a"], whole.draws["a"])
    share = whole.draws["a"] / (whole.draws["a"] + whole.draws["b"])
    assert whole.ok and stats.kstest(share[:, -1], "uniform").pvalue > 1e-4
