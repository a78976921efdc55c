"""Dose rows against NONMEM's own predictions, and against superposition where those are wrong."""

import cases
import numpy as np
import pytest
from numpyro import distributions as dist

import jmmc

KA, K = 1.5, 1.1 / 20
# After a steady state whose lag exceeds II, NONMEM departs from its own rules, even to below 0.
NO_REFERENCE = {409, 410, 411, 415, 509, 510, 610, 709, 809, 825, 909, 1009}

MODEL = jmmc.Model(
    lambda t, y, p: (-KA * y[0], KA * y[0] - p["k"] * y[1]),
    (0.0, 0.0),
    lambda t, y, p: {"cp": dist.Normal(50 * y[1])},
    {"k": dist.LogNormal()},
    inputs=dict.fromkeys(["lagt", "bioav", "dur2"], "step"),
    doses=jmmc.DoseRows(
        {1: 0, 2: 1},
        fraction=lambda p: {2: p["bioav"]},
        lag=lambda p: {2: p["lagt"]},
        duration=lambda p: p["dur2"],
    ),
)


@pytest.fixture(scope="module")
def solved():
    table = cases.data("nmtest")
    rows = table[table.evid == 0]
    return table, rows.assign(found=50 * MODEL.solve({"k": K}, table, by="id")[1])


def test_the_subjects_for_which_nonmem_is_a_reference(solved):
    rows = solved[1][~solved[1].id.isin(NO_REFERENCE)]
    errors = (rows.found - rows.cp).abs() / rows.groupby("id").cp.transform("max")
    assert rows.id.nunique() == 42 and errors.notna().all() and errors.max() < 1e-4


def superposed(rows):
    """The central amount after doses into it, as a sum over all that were ever given."""
    doses = []
    for row in rows.itertuples():
        doses = [] if row.evid >= 3 or row.ss == 1 else doses
        doses += [row] * (row.evid in (1, 4))
        if row.evid == 0:
            yield sum(left_of(dose, row.time) for dose in doses)


def left_of(dose, t):
    assert dose.cmt == 2 and dose.rate >= 0
    since = t - dose.time - dose.lagt - dose.ii * np.arange(-300 * (dose.ss > 0), dose.addl + 1)
    since, amount = since[since >= 0], dose.amt * dose.bioav
    if not dose.rate:
        return amount * np.exp(-K * since).sum()
    lasted = np.minimum(since, amount / dose.rate)
    return dose.rate / K * (-np.expm1(-K * lasted) * np.exp(-K * (since - lasted))).sum()


@pytest.mark.parametrize("subject", sorted(NO_REFERENCE))
def test_the_others_follow_superposition(solved, subject):
    table, rows = (frame[frame.id == subject] for frame in solved)
    np.testing.assert_allclose(rows.found, 50 * np.array([*superposed(table)]), rtol=1e-5)
