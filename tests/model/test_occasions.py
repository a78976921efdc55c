"""Occasions and text covariates, against closed forms."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import stats

import jmmc

pytestmark = pytest.mark.usefixtures("double")
KAPPA = np.array([[0.3, -0.2], [0.1, 0.6]])
PRIORS = {"k": dist.LogNormal(), "kappa": jmmc.PerOccasion(dist.Normal(0, 0.3))}


def decay(initial=0.0, **options):
    return jmmc.Model(
        lambda t, y, p: -p["k"] * jnp.exp(p["kappa"]) * y,
        initial,
        lambda t, y, p: {"y": dist.Normal(y, 1)},
        PRIORS,
        **options,
    )


DOSED, UNDOSED = decay(doses=jmmc.DoseRows(0)), decay(lambda p: 10 + p["kappa"])


def courses():
    """The second subject has only the later occasion, and no sample lies at t0."""
    rows = [(who, occ, t) for who, occ in [(1, 1), (1, 2), (2, 2)] for t in (0.5, 1.0, 3.0)]
    table = pd.DataFrame(rows, columns=["id", "occ", "t"])
    kappa = KAPPA[table.id - 1, table.occ - 1]
    return table.assign(y=5.0), kappa, np.exp(-0.4 * np.exp(kappa) * table.t)


def log_likelihood(model, table):
    return model.log_likelihood({"k": 0.4, "kappa": KAPPA}, table, by="id", occasion="occ")


def test_a_clock_that_starts_again_starts_the_state_again_in_any_order_of_rows():
    table, kappa, left = courses()
    exact = stats.norm.logpdf(5, (10 + kappa) * left).sum()
    for rows in (table, table[::-1], table.sample(frac=1, random_state=1)):
        assert log_likelihood(UNDOSED, rows) == pytest.approx(exact, abs=1e-6)


def test_each_occasion_has_only_its_own_doses_and_is_simulated_in_place():
    table, _, left = courses()
    doses = table.drop_duplicates(["id", "occ"]).assign(t=0.0, amt=10.0, y=np.nan)
    both = pd.concat([doses, table]).sort_values(["id", "occ", "t"], ignore_index=True)
    exact = stats.norm.logpdf(5, 10 * left).sum()
    assert log_likelihood(DOSED, both) == pytest.approx(exact, abs=1e-6)
    reading = {"by": "id", "occasion": "occ"}
    np.testing.assert_allclose(DOSED.solve({"k": 0.4, "kappa": KAPPA}, both, **reading), 10 * left)
    filled = DOSED.simulate({"k": 0.4, "kappa": KAPPA}, both, **reading)
    assert filled.drop(columns="y").equals(both.drop(columns="y"))
    assert filled.y.isna().equals(both.y.isna())


def test_occasions_with_one_row_each():
    table, kappa, left = courses()
    troughs = table.t == 3
    exact = stats.norm.logpdf(5, (10 + kappa) * left)
    assert log_likelihood(UNDOSED, table[troughs]) == pytest.approx(exact[troughs].sum(), abs=1e-6)
    sparse = pd.concat([table[:6], pd.DataFrame({"id": 2, "occ": [1, 2], "t": [1, 3], "y": 5})])
    with pytest.warns(UserWarning, match="in other experiments this occasion starts.*add a row"):
        log_likelihood(UNDOSED, sparse)
    start = pd.DataFrame({"id": [2], "occ": 2, "t": 0})
    first = stats.norm.logpdf(5, 10.1 * np.exp(-0.4 * np.exp(0.1)))
    settled = log_likelihood(UNDOSED, pd.concat([sparse[:-1], start, sparse[-1:]]))
    assert settled == pytest.approx(exact[:6].sum() + first + exact[-1], abs=1e-6)


def test_a_clock_that_runs_on_keeps_the_state():
    table = {"id": [1, 1, 1, 2], "occ": ["a", "b", "b", "a"], "t": [1, 2, 4, 1], "y": 5.0}
    first, second = 0.4 * np.exp(KAPPA[0])
    spent = [first, 2 * first, 2 * first + 2 * second, 0.4 * np.exp(KAPPA[1, 0])]
    exact = stats.norm.logpdf(5, (10 + KAPPA[[0, 0, 0, 1], 0]) * np.exp(-np.array(spent))).sum()
    assert log_likelihood(UNDOSED, table) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.sort_values(["id", "t"]), "'occ': this occasion's rows lie among"),
        (lambda x: x.assign(occ=x.occ.mask(x.index == 4)), "the occasion's label is missing"),
        (lambda x: x.assign(id=x.index, occ=x.index), "9 labels of occasions"),
        (lambda x: x.drop(columns="occ"), "no column 'occ'"),
    ],
)
def test_occasions_that_cannot_be_read_are_refused(change, message):
    with pytest.raises(jmmc.InputError, match=message):
        log_likelihood(UNDOSED, change(courses()[0]))


def test_what_occasions_need_of_the_call_and_the_model():
    with pytest.raises(jmmc.InputError, match=r"'kappa' is PerOccasion.*occasion="):
        jmmc.fit(UNDOSED, courses()[0].drop(columns="occ"), by="id", progress=False)
    with pytest.raises(jmmc.InputError, match=r"only in the first.*DoseRows"):
        log_likelihood(decay(doses=[jmmc.Dose(0, 0, 10)]), courses()[0])
    assert UNDOSED.solve({"k": 0.0, "kappa": 2.0}, [1.0]) == pytest.approx(12)


def test_a_text_is_its_place_in_the_tuple():
    model = jmmc.Model(
        lambda t, y, p: p["a"] + p["arm"],
        0.0,
        lambda t, y, p: {"y": dist.Normal(y, 1)},
        {"a": dist.Normal()},
        inputs={"arm": ("none", "low", "high")},
    )
    table = pd.DataFrame({"id": [1, 1, 2, 3], "t": 1.0, "arm": ["High ", "", "none", "low"]})
    np.testing.assert_allclose(model.solve({"a": 0.5}, table, by="id"), [2.5, 2.5, 0.5, 1.5])
    assert model.simulate({"a": 0, "arm": "low"}, [1.0])["arm"].tolist() == ["low"]
    with pytest.raises(jmmc.InputError, match="'arm': 'mid' is not among 'none', 'low'"):
        model.solve({"a": 0}, table.replace("low", "mid"), by="id")
    with pytest.raises(jmmc.InputError, match="is low here and High elsewhere"):
        model.solve({"a": 0}, table.replace("", "low"), by="id")
    with pytest.raises(jmmc.InputError, match="give different texts"):
        jmmc.Model(lambda t, y, p: y, 0, lambda t, y, p: {}, PRIORS, inputs={"arm": ("a", "a")})


def study():
    rows = [(who, occ, t) for who in range(6) for occ in "ab" for t in (0.5, 3.0)]
    design, kappa = pd.DataFrame(rows, columns=["id", "occ", "t"]), np.linspace(-0.5, 0.5, 12)
    truth = {"k": 0.4, "kappa": kappa.reshape(6, 2)}
    return UNDOSED.simulate(truth, design, by="id", occasion="occ")


@pytest.mark.filterwarnings("ignore:The result is not")  # its run was short, to keep it small
def test_a_result_of_format_4_opens_whole_and_predicts_each_occasion():
    stored = jmmc.load(Path(__file__).parents[1] / "stored/result-4.nc")
    tree = stored.to_datatree(by_experiment=True)
    assert tree["posterior"]["kappa"].dims == ("chain", "draw", "experiment", "occasion")
    assert tree["log_likelihood"]["experiments"].shape[-1] == 6
    assert len(stored.residuals()) == 24 and list(stored.shrinkage().index) == ["kappa"]
    assert len(stored.plot_visual_check(by="occasion").axes) == 2
    found = jmmc.predict(UNDOSED, stored, {"id": 4, "occ": ["b"], "t": 2.0}, draws=512)
    k, kappa = stored.draws["k"], stored.draws["kappa"][..., 4, 1]
    exact = (10 + kappa) * np.exp(-2 * k * np.exp(kappa))
    np.testing.assert_allclose(np.sort(found.states, None), np.sort(exact, None), rtol=1e-4)
    with pytest.warns(UserWarning, match="occasions started the state again.*carried on"):
        jmmc.predict(UNDOSED, stored, {"id": 4, "occ": ["a", "b"], "t": [1.0, 2.0]}, draws=512)
    design = {"id": 4, "occ": ["a", "b"], "t": 2.0}
    summary = jmmc.predict(UNDOSED, stored, design, draws=512).summary()
    assert summary[["occ", "time"]].to_numpy().tolist() == [["a", 2], ["b", 2]]
