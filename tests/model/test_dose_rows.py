"""Dose rows against superposed closed forms."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import jmmc

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
K, KA, RATE, DURATION = 0.05, 0.4, 9.0, 7.5


def drug(doses, **options):
    return jmmc.Model(
        lambda t, y, p: {"gut": -KA * y["gut"], "blood": KA * y["gut"] - p["k"] * y["blood"]},
        {"gut": 0.0, "blood": 0.0},
        lambda t, y, p: {"dv": dist.Normal(y["blood"], 1e-6)},
        {"k": dist.LogNormal()},
        doses=doses,
        **options,
    )


DIRECT = drug(jmmc.DoseRows("blood"))
BOTH = drug(
    jmmc.DoseRows(
        {1: "gut", 2: "blood"}, lambda p: p["share"], lambda p: p["wait"], RATE, DURATION
    ),
    inputs={"share": "step", "wait": "step"},
)


def blood(design):
    return DIRECT.solve({"k": K}, design)["blood"]


def test_the_order_of_rows_tells_a_trough_from_a_peak():
    found = blood({"time": [0, 12, 12, 12], "amt": [100, 0, 100, 0]})
    np.testing.assert_allclose(found, [54.8812, 154.8812], atol=1e-4)
    implied = blood({"time": [0, 0.3, 0.6], "amt": [1, 0, 0], "ii": 0.1, "addl": [3, 0, 0]})
    since = [np.array([0.3, 0.2, 0.1]), np.array([0.6, 0.5, 0.4, 0.3])]
    np.testing.assert_allclose(implied, [np.exp(-K * s).sum() for s in since], rtol=1e-6)


def test_a_dose_at_steady_state():
    found = blood({"time": [0, 6], "amt": [100, 0], "ii": [12, 0], "ss": [1, 0]})
    assert found[0] == pytest.approx(164.1926, abs=1e-4)


def test_a_second_occasion_may_start_its_clock_again():
    design = {"time": [0, 30, 0, 6], "amt": [100, 0, 50, 0], "evid": [1, 0, 4, 0]}
    np.testing.assert_allclose(blood(design), [100 * np.exp(-1.5), 50 * np.exp(-0.3)], rtol=1e-6)


def history(rng, subject):
    """Whole times make ties. Lags and infusions may outlast the interval."""
    rows = []
    for time in np.sort(rng.integers(0, 40, 14)):
        evid = rng.choice([0, 1, 2, 3, 4], p=[0.5, 0.32, 0.06, 0.04, 0.08])
        row = {"id": subject, "time": float(time), "evid": evid}
        row |= {"share": rng.uniform(0.5, 1.2), "wait": rng.choice([0, 1.5, 2, 6, 13])}
        if evid in (1, 4):
            row |= {"amt": rng.uniform(10, 100), "cmt": rng.integers(1, 3)}
            row |= {"ii": rng.integers(5, 9), "addl": rng.choice([0, 0, 1, 4])}
            row |= {"ss": rng.choice([0, 1, 2, 3], p=[0.65, 0.15, 0.15, 0.05])}
            lasting = rng.uniform(1, 14)
            kinds = {}, {}, {"dur": lasting}, {"rate": row["amt"] / lasting}, {"rate": -1}
            row |= [*kinds, {"rate": -2}][rng.integers(6)]
            if row["ss"] and rng.random() < 0.2:  # a constant infusion
                row |= {"amt": 0, "ii": 0, "addl": 0, "dur": 0, "rate": rng.choice([3, -1])}
        rows.append(row)
    return rows


def effect(dose, since):
    """In the blood, of one dose that a row gave so long ago."""
    amount, rate = dose.amt * dose.share, RATE if dose.rate == -1 else dose.rate
    lasting = amount / rate if rate > 0 else DURATION if rate == -2 else dose.dur
    if dose.amt:
        since = since - dose.wait
    else:
        amount, lasting, since = rate * 1e4, 1e4, since + 1e4

    def decayed(k):
        if not lasting:
            return amount * np.exp(-k * np.abs(since)) * (since >= 0)
        given = np.clip(since, 0, lasting)
        return amount / lasting * -np.expm1(-k * given) / k * np.exp(-k * np.abs(since - given))

    return KA / (KA - K) * (decayed(K) - decayed(KA)) if dose.cmt == 1 else decayed(K)


def superposed(rows):
    doses = []
    for row in rows.itertuples():
        if row.evid >= 3 or row.ss in (1, 3):
            doses = []
        if row.evid in (1, 4):
            doses.append(row)
        elif row.evid == 0:
            total = 0.0
            for dose in doses:
                numbers = np.arange(-300 if dose.ss and dose.amt else 0, dose.addl + 1)
                since = row.time - dose.time - numbers * dose.ii
                total += effect(dose, since[(since > 0) | (numbers <= 0)]).sum()
            yield total


def test_random_histories():
    rng = np.random.default_rng(0)
    design = pd.DataFrame([row for i in range(80) for row in history(rng, i)])
    table = BOTH.simulate({"k": K}, design, by="id")
    exact = [y for _, rows in design.fillna(0).groupby("id") for y in superposed(rows)]
    assert (table.dv.notna() == (design.evid == 0)).all() and np.count_nonzero(exact) > 250
    np.testing.assert_allclose(table.dv.dropna(), exact, rtol=1e-6, atol=1e-5)
    # What stands on a row that is no sample changes nothing.
    found = [BOTH.log_likelihood({"k": K}, t, by="id") for t in (table, table.fillna({"dv": 0}))]
    assert found[0] == found[1] > 10 * len(exact)


def test_a_constant_infusion_needs_no_evid_and_no_amount():
    design = {"time": [0, 5], "amt": [None, 0], "rate": [10, 0], "ss": [1, 0]}
    np.testing.assert_allclose(blood(design), [10 / K * np.exp(-5 * K)], rtol=1e-6)


def test_a_fixed_lag_of_many_intervals():
    design = {"time": [0, 0, 20.5], "amt": [1, 0, 0], "ii": [1, 0, 0], "ss": [1, 0, 0]}
    found = drug(jmmc.DoseRows("blood", lag=20)).solve({"k": K}, design)["blood"]
    np.testing.assert_allclose(found, np.exp([0, -0.5 * K]) / -np.expm1(-K), rtol=1e-6)


def single(rhs, initial, doses=None, **options):
    observe = options.pop(
        "observe", lambda t, y, p: {"dv": dist.Normal(jnp.ravel(jnp.array(y))[-1])}
    )
    doses = doses or jmmc.DoseRows(0)
    return jmmc.Model(rhs, initial, observe, {"k": dist.LogNormal()}, doses=doses, **options)


def turnover(t, y, p):
    return p["k"] * (p["base"] - y)


@pytest.mark.parametrize("initial", [lambda p: p["base"], jmmc.SteadyState(0.0)])
def test_a_reset_starts_from_its_own_rows_inputs(initial):
    design = {"time": [0, 2, 10, 12, 20, 20], "evid": [1, 0, 4, 0, 3, 0], "amt": [5, 0, 5, 0, 0, 0]}
    model = single(turnover, initial, inputs={"base": "step"})
    found = model.solve({"k": K}, design | {"base": [20, 20, 50, 50, 30, 99]})
    left = 5 * np.exp(-2 * K)
    np.testing.assert_allclose(found, [20 + left, 50 + left, 30], rtol=1e-6)


def test_a_second_steady_state_does_not_count_the_baseline_twice():
    design = {"time": 0, "amt": [3, 4, 0], "ss": [1, 2, 0], "ii": 12, "base": 20}
    found = single(turnover, 20.0, inputs=["base"]).solve({"k": K}, design)
    np.testing.assert_allclose(found, [20 + 7 / -np.expm1(-12 * K)], rtol=1e-6)


def test_an_input_that_is_carried_backward():
    model = single(lambda t, y, p: -p["k"] * p["w"] * y, lambda p: p["w"], inputs={"w": "next"})
    design = {"time": [0, 2, 3, 5, 5, 6, 9], "amt": 0, "w": [1, 2, None, 4, 5, 6, None]}
    cleared = K * np.cumsum([0, 2 * 2, 4, 2 * 4, 0, 6, 3 * 6])
    np.testing.assert_allclose(model.solve({"k": K}, design), np.exp(-cleared), rtol=1e-6)
    steady = {"time": [0, 0, 1], "amt": [1, 0, 0], "ss": [1, 0, 0], "ii": 2, "w": [3, 3, 7]}
    found = model.solve({"k": K}, steady)
    np.testing.assert_allclose(found, np.exp([0, -7 * K]) / -np.expm1(-6 * K), rtol=1e-6)


def excreted(t, y, p):
    return -p["k"] * y[0], p["k"] * y[0]


URINE = single(excreted, (0.0, 0.0), jmmc.DoseRows({1: 0, 2: 1}))


def collected(*rows):
    design = pd.DataFrame(rows, columns=["time", "evid", "cmt", "amt", "rate", "ss", "ii"])
    return np.array(URINE.solve({"k": K}, design))[:, design.evid[design.evid.isin([0, 2])] == 0]


def between(start, end):
    return 100 * (np.exp(-K * start) - np.exp(-K * end))


def test_a_compartment_stays_empty_until_it_is_turned_on():
    rows = [(0, 1, 1, 100), (4, 0, -2, 0), (5, 0, 2, 0), (6, 2, 2, 0), (8, 0, 2, 0), (8, 2, -2, 0)]
    rows += [(9, 4, 1, 100), (10, 0, 2, 0)]
    found = collected(*((*row, 0, 0, 0) for row in rows))[1]
    np.testing.assert_allclose(found, [between(0, 4), 0, between(6, 8), between(0, 1)], rtol=1e-6)


def test_a_first_collection_may_start_late():
    rows = [(0, 1, 1, 100), (2, 2, 2, 0), (4, 0, -2, 0)]
    with pytest.warns(UserWarning, match="row 2, column 'cmt'.*off and empty until then"):
        assert collected(*((*row, 0, 0, 0) for row in rows))[1] == pytest.approx(between(2, 4))


def test_emptying_ends_an_infusion_and_a_dose_turns_the_compartment_on():
    rows = [(0, 1, 1, 100, 10), (2, 2, -1, 0, 0), (3, 0, 1, 0, 0), (4, 1, 1, 7, 0), (5, 0, 1, 0, 0)]
    found = collected(*((*row, 0, 0) for row in rows))[0]
    np.testing.assert_allclose(found, [0, 7 * np.exp(-K)], rtol=1e-6)


def test_urine_counts_from_a_steady_state_on():
    found = collected((0, 1, 1, 100, 0, 1, 12), (4, 0, 2, 0, 0, 0, 0))[1]
    assert found == pytest.approx(between(0, 4) / -np.expm1(-12 * K))


def test_cmt_names_the_quantity_and_the_dosed_state_at_once():
    observe = lambda t, y, p: {"1": dist.Normal(y[0]), "2": dist.Normal(y[1])}  # noqa: E731
    model = single(excreted, (0.0, 0.0), jmmc.DoseRows({1: 0, 2: 1}), observe=observe)
    table = {"time": [0, 4, 4], "amt": [100, 0, 0], "cmt": [1, -2, 1]}
    table["dv"] = [None, between(0, 4), 100 - between(0, 4)]
    found = model.log_likelihood({"k": K}, table, long=("cmt", "dv"))
    assert found == pytest.approx(-np.log(2 * np.pi))


def rhythmic(t, y, p):
    return -p["k"] * (2 + jnp.sin(t)) * y


TWICE = {"time": [0, 8, 0, 8], "amt": [1, 0, 1, 0]}
STEADY = {"time": [0, 8], "amt": [1, 0], "ii": 12}
DOUBTS = [
    (rhythmic, TWICE | {"evid": [4, 0, 4, 0]}, "clock starts again.*on which rhs"),
    (rhythmic, STEADY | {"ss": [1, 0]}, "only if rhs repeats every II"),
    (lambda t, y, p: -y / (1 + y), STEADY | {"ss": [2, 0]}, "only for linear kinetics"),
]


@pytest.mark.parametrize("rhs, design, message", DOUBTS)
def test_rules_that_do_not_suit_the_equations_get_a_warning(rhs, design, message):
    with pytest.warns(UserWarning, match=message):
        single(rhs, 0.0).solve({"k": K}, design)
