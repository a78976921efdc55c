"""A table that can be read in two ways is read rightly, or with a warning, or not at all."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import jmmc
from jmmc import InputError
from jmmc._data.labels import among

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def model(rhs=lambda t, y, p: -p["k"] * y, priors=None, **options):
    priors = priors or {"k": dist.LogNormal()}
    return jmmc.Model(rhs, 1.0, lambda t, y, p: {"dv": dist.Normal(y)}, priors, **options)


PLAIN, FIRST, DOSED = model(), model(t0="first"), model(doses=jmmc.DoseRows(0), t0="first")
HOURS, BY_ID = {"time_unit": "hours"}, {"by": "id"}


def read(model, table, **reading):
    """The times since the start, in the source's order, and the warnings."""
    table = pd.DataFrame(table).pipe(lambda x: x if "dv" in x else x.assign(dv=1.0))
    problem = model._own.read(table, reading.pop("time", None), reading.pop("by", None), reading)
    found = problem.table
    elapsed = found.times - problem.rows.origin[found.experiment]
    return elapsed[np.argsort(found.row)].tolist(), " ".join(found.warnings)


OCCASIONS = {"time": [0, 1, 8, 0, 1, 8], "amt": [9, 0, 0, 9, 0, 0]}
THREE = {"time": [0, 1, 2]}
ONE_DOSE = THREE | {"amt": [9, 0, 0]}
NEW_YORK = pd.to_datetime(["2024-03-01 09:00", "2024-03-01 12:00"]).tz_localize("America/New_York")
DAYS = ["2024-05-06", "2024-05-06", "2024-05-07", "2024-05-08"]
RETURNS = {"id": [1, 1, 2, 2, 1, 1], "time": [0, 1, 0, 1, 0, 1]}
DOUBTFUL = [
    (DOSED, OCCASIONS | {"time": [8, 9, 12, 7.5, 9, 12]}, {}, "row 4.*time starts again"),
    (DOSED, {"time": [0, 0, 1, 1], "amt": [9, 9, 0, 0], "OCC": [1, 2, 1, 2]}, {}, "'OCC'.*overlap"),
    (DOSED, OCCASIONS | {"amt": [9, 0, 0, 0, 0, 0], "period": [*"aaabbb"]}, {}, "'period'"),
    (DOSED, RETURNS | {"amt": [9, 0] * 3}, BY_ID, "row 5, column 'id'.*'1' comes back"),
    (PLAIN, RETURNS, BY_ID, "comes back"),
    (model(inputs={"u": "step"}), {"t": [0, 1, 0, 1], "u": [1, 1, 2, 2]}, {}, "row 3, column 'u'"),
    (FIRST, {"DATE": DAYS, "TIME": [8, 12, 10, 9]}, {}, "'DATE' do not agree"),
    (FIRST, {"DATE": DAYS, "TIME": [8, 12, 14, 15]}, {}, "'DATE' do not agree"),
    (FIRST, {"day": [1, 1, 2], "time": ["8:00", "12:00", "13:00"]}, HOURS, "'day' do not agree"),
    (FIRST, {"day": [0, 0, 1], "time_h": [2, 6, 2]}, {}, "'time_h' do not agree"),
    (FIRST, {"date": DAYS[1:], "clock": ["8:00", "9:00", "7:00"]}, {}, "'clock' do not agree"),
    (FIRST, {"date": DAYS[:3], "time": ["0:00", "1:00", "20:00"]}, HOURS, "times of day"),
    (FIRST, {"time": ["22:00", "23:00", "01:00"]}, HOURS, "row 3.*midnight"),
    (FIRST, {"time": ["0:30", "1:30"]}, {"time_unit": "minutes"}, "minutes:seconds"),
    (FIRST, {"t": ["2024-01", "2024-02"]}, {"time_unit": "weeks"}, "read as a month"),
    (FIRST, {"week": [202451, 202452, 202501]}, {}, "plain numbers"),
    (FIRST, {"t": [20240131, 20240201]}, {}, "plain numbers"),
    (model(t0="2024-03-01 08:00"), {"time": NEW_YORK}, HOURS, "same zone"),
    (PLAIN, THREE | {"id": ["A1", "Ａ１", "B"]}, BY_ID, "look alike"),
    (PLAIN, THREE | {"id": ["7", "007", "8"]}, BY_ID, "look alike"),
    (PLAIN, THREE | {"id": ["A-1", "А–1", "A-1\u200b"]}, BY_ID, "'A-1', .*, .* look alike"),
    (PLAIN, THREE | {"id": ["A1", "<b>A1</b>", "B"]}, BY_ID, "look alike"),
    (PLAIN, THREE | {"q": ["dv", "dv.", "x"], "v": 1}, {"long": ("q", "v")}, "row 2.*passed over"),
    (PLAIN, THREE | {"q": ["dv", "x", None], "v": 1}, {"long": ("q", "v")}, "row 3.*passed over"),
    (FIRST, {"date": [45306, 45313]}, {"time_unit": "weeks"}, "spreadsheet's days"),
    (PLAIN, THREE | {"BLOQ": [0, 0, 1]}, {}, "'BLOQ'.*censored="),
    (PLAIN, THREE | {"blq_flag": "Y"}, {}, "'blq_flag'.*censored="),
    (PLAIN, THREE | {"LLOQ": 0.5, "dv": [2, 1, 0.25]}, {}, "'LLOQ' give a limit"),
    (DOSED, ONE_DOSE | {"C": ["C", ".", "."]}, {}, "'C' may mark rows"),
    (PLAIN, THREE | {"Exclude": [False, True, False]}, {}, "'Exclude' may mark rows"),
    (PLAIN, THREE | {"unit": ["mg/L", "ng/mL", "mg/L"]}, {}, "several units"),
    (DOSED, ONE_DOSE | {"TINF": [2, 0, 0]}, {}, "'TINF' describe the doses"),
    (DOSED, ONE_DOSE | {"CMT": [1, 2, 3]}, {}, "'CMT'.*long="),
]


@pytest.mark.parametrize("model, table, reading, message", DOUBTFUL)
def test_a_doubtful_table_gets_a_warning(model, table, reading, message):
    with pytest.warns(UserWarning, match=message):
        model.log_likelihood({"k": 1.0}, pd.DataFrame({"dv": 1.0} | table), **reading)


def test_occasions_without_a_reset_are_refused():
    with pytest.raises(InputError, match=r"row 4, column 'time': the time starts again.*EVID 4"):
        read(DOSED, OCCASIONS)


def test_dates_with_and_without_a_zone_are_refused():
    with pytest.raises(InputError, match=r"row 2.*only one has a time zone"):
        read(FIRST, {"time": ["2024-03-01 09:00+02:00", "2024-03-01 12:00"]})


PLAINLY = [
    (FIRST, {"DATE": DAYS, "TIME": ["08:00", "12:00", "10:00", "09:00"]}, HOURS, [0, 4, 26, 49]),
    (
        FIRST,
        {"DAT1": ["01/02/24", "01/02/24", "02/02/24"], "TIME": ["8:00", "9:30", "8:00"]},
        HOURS | {"date_format": "%d/%m/%y"},
        [0, 1.5, 24],
    ),
    (FIRST, {"DATE": DAYS, "TIME": [0, 4, 26, 49]}, {}, [0, 4, 26, 49]),
    (FIRST, {"DATE": DAYS, "TIME": ["0:00", "4:00", "26:00", "49:00"]}, HOURS, [0, 4, 26, 49]),
    (PLAIN, {"date": DAYS[1:], "t": [0, 1, 2], "day": ["Mon", "Tue", "Wed"]}, {}, [0, 1, 2]),
    (PLAIN, {"t": range(5, 10), "day": [6, 7, 1, 2, 3]}, {}, [5, 6, 7, 8, 9]),
    (FIRST, {"week": ["2020-52", "2020-53", "2021-01"]}, {"time_unit": "weeks"}, [0, 1, 2]),
    (FIRST, {"t": ["2024-W01", "2024-W03"]}, {}, [0, 14]),
    (FIRST, {"month": ["2024-01", "2024-02"]}, {}, [0, 31]),
    (model(t0="2024-03-01 13:00Z"), {"time": NEW_YORK}, HOURS, [1, 4]),
    (model(t0="2024-03-01"), {"time": ["2024-03-01T09:00Z"]}, HOURS, [9]),
    (DOSED, {"time": [1, 13, 0, 12], "amt": [0, 0, 9, 9]}, {}, [1, 13]),
    (DOSED, {"time": [0, 1, 2, 2, 3], "amt": [9, 0, 0, 9, 0], "OCC": [*"11122"]}, {}, [1, 2, 3]),
    (PLAIN, {"t": [1, 2, 1, 2], "run": [1, 1, 2, 2]}, {}, [1, 2, 1, 2]),
    (PLAIN, RETURNS | {"time": [0, 1, 0, 1, 2, 3]}, BY_ID, [0, 1, 0, 1, 2, 3]),
    (PLAIN, THREE | {"C": [0.3, 0.5, 0.7], "LLOQ": 0.05, "BLQ": 0}, {}, [0, 1, 2]),
]


@pytest.mark.parametrize("model, table, reading, times", PLAINLY)
def test_a_table_with_one_meaning_is_read_without_a_warning(model, table, reading, times):
    assert read(model, table, **reading) == (pytest.approx(times), "")


def test_t0_without_a_zone_is_in_that_of_the_rows():
    assert read(model(t0="2024-03-01 08:00"), {"time": NEW_YORK}, **HOURS)[0] == pytest.approx(
        [1, 4]
    )


def test_a_study_may_be_shuffled_or_sorted_in_any_way():
    one = pd.DataFrame({"time": [0, 1, 2, 6, 12, 13, 14, 18, 24, 25, 30.0]})
    one["amt"] = np.where(one.time % 12 == 0, 9, 0)
    table = pd.concat([one.assign(id=i) for i in range(3)], ignore_index=True)
    keys = ["time", "id"], ["amt", "id", "time"], ["id", "amt", "time"]
    orders = [table.sample(frac=1, random_state=seed) for seed in range(40)]
    for rows in [*orders, *map(table.sort_values, keys), table[::-1]]:
        assert read(DOSED, rows, **BY_ID) == (rows.time[rows.amt == 0].tolist(), "")


def test_labels_are_matched_across_tables_of_different_types():
    assert among(["007", "13", "x"], ["001", "007", "013", "013b"]).tolist() == [1, 2, -1]
    assert among(["007", "new"], [3, 7]).tolist() == [1, -1]
    assert among(["07", "7"], ["7", "8"]).tolist() == [-1, 0]


def by_arm(p):
    return p["k"][p["arm"].astype(int)]


def test_an_index_out_of_range():
    vector, table = {"k": dist.LogNormal().expand([3])}, {"id": [1, 2, 3], "t": 1}
    in_rhs = model(lambda t, y, p: -by_arm(p) * y, vector, inputs=["arm"])
    own = {"own": jmmc.PerExperiment(lambda p: dist.LogNormal(by_arm(p)))}
    in_prior = model(lambda t, y, p: -p["own"] * y, vector | own, inputs=["arm"])
    for each in (in_rhs, in_prior):
        assert "out of range at arm = 3" in read(each, table | {"arm": [1, 2, 3]}, **BY_ID)[1]
        assert read(each, table | {"arm": [0, 1, 2]}, **BY_ID)[1] == ""
    weekly = model(lambda t, y, p: -p["k"][jnp.floor(t / 7).astype(int)] * y, vector)
    assert "at t = 22" in read(weekly, {"t": [1, 22]})[1] and not read(weekly, {"t": [1, 21]})[1]
