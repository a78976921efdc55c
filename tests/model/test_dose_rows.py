"""Dose rows against superposed closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import jmmc

K, KA = 0.05, 0.4


def drug(doses):
    return jmmc.Model(
        lambda t, y, p: {"gut": -KA * y["gut"], "blood": KA * y["gut"] - p["k"] * y["blood"]},
        {"gut": 0.0, "blood": 0.0},
        lambda t, y, p: {"dv": dist.Normal(y["blood"], 1e-6)},
        {"k": dist.LogNormal(), "F": 0.8, "lag": 1.5},
        doses=doses,
    )


DIRECT = drug(jmmc.DoseRows("blood"))
BOTH = drug(jmmc.DoseRows({1: "gut", 2: "blood"}, lambda p: {1: p["F"]}, lambda p: {1: p["lag"]}))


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
    """Whole times make ties. The first rows have every kind of dose, so that shapes repeat."""
    rows = []
    for time in np.sort(rng.integers(0, 40, 14)):
        evid = rng.choice([0, 1, 2, 3, 4], p=[0.5, 0.32, 0.06, 0.04, 0.08])
        row = {"id": subject, "time": float(time), "evid": evid}
        if evid in (1, 4):
            row |= {
                "amt": rng.uniform(10, 100),
                "cmt": rng.integers(1, 3),
                "ii": rng.integers(5, 9),
            }
            row |= {"addl": rng.choice([0, 0, 1, 4]), "ss": int(rng.random() < 0.25)}
            row |= [{}, {"dur": rng.uniform(1, 5)}, {"rate": row["amt"] / rng.uniform(1, 5)}][
                rng.integers(3)
            ]
        rows.append(row)
    return rows


def effect(dose, since):
    """In the blood, of one dose that a row gave so long ago."""
    is_oral = dose.cmt == 1
    amount, since = dose.amt * (0.8 if is_oral else 1), since - 1.5 * is_oral
    lasting = amount / dose.rate if dose.rate else dose.dur

    def decayed(k):
        if not lasting:
            return amount * np.exp(-k * np.abs(since)) * (since >= 0)
        given = np.clip(since, 0, lasting)
        return amount / lasting * -np.expm1(-k * given) / k * np.exp(-k * np.abs(since - given))

    return KA / (KA - K) * (decayed(K) - decayed(KA)) if is_oral else decayed(K)


def superposed(rows):
    doses = []
    for row in rows.itertuples():
        if row.evid >= 3 or row.ss:
            doses = []
        if row.evid in (1, 4):
            doses.append(row)
        elif row.evid == 0:
            total = 0.0
            for dose in doses:
                numbers = np.arange(-300 if dose.ss else 0, dose.addl + 1)
                since = row.time - dose.time - numbers * dose.ii
                total += effect(dose, since[(since > 0) | (numbers <= 0)]).sum()
            yield total


def test_random_histories():
    rng = np.random.default_rng(0)
    design = pd.DataFrame([row for i in range(60) for row in history(rng, i)])
    table = BOTH.simulate({"k": K}, design, by="id")
    exact = [y for _, rows in design.fillna(0).groupby("id") for y in superposed(rows)]
    assert (table.dv.notna() == (design.evid == 0)).all() and np.count_nonzero(exact) > 250
    np.testing.assert_allclose(table.dv.dropna(), exact, rtol=1e-6, atol=1e-5)
    # What stands on a row that is no sample changes nothing.
    found = [BOTH.log_likelihood({"k": K}, t, by="id") for t in (table, table.fillna({"dv": 0}))]
    assert found[0] == found[1] > 10 * len(exact)
