"""One small problem, x′ = s − k x, and what can be done to it."""

import importlib.util

import jax
import libsbml
import numpy as np
import pandas as pd
import pytest
from petab_cases import with_math
from scipy import stats

import jmmc
from jmmc._cli.main import main
from jmmc._petab.priors import prior_of

ROWS = pd.DataFrame(
    [("low", 0.5, 0.5), ("low", 2, 0.7), ("high", 1, 1.4), ("high", np.inf, 2.6)],
    columns=["simulationConditionId", "time", "measurement"],
).assign(observableId="seen")
TABLES = {
    "parameters": "parameterId parameterScale lowerBound upperBound nominalValue estimate\n"
    "k log10 0.01 100 1.2 1",
    "conditions": "conditionId s\nlow 1\nhigh 3",
    "observables": "observableId observableFormula noiseFormula\nseen x 0.2",
    "measurements": ROWS.to_csv(sep=" ", index=False),
}
YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [conditions.tsv]
  observable_files: [observables.tsv]
  measurement_files: [measurements.tsv]
"""


def event(trigger, delay=None):
    def add(model):
        new = model.createEvent()
        new.setUseValuesFromTriggerTime(True)
        test = with_math(new.createTrigger(), trigger)
        test.setPersistent(True), test.setInitialValue(True)
        with_math(new.createEventAssignment(), "x + 2").setVariable("x")
        return delay and with_math(new.createDelay(), delay)

    return add


def written(folder, slope="s - k * x", change=lambda model: None, **tables):
    document = libsbml.SBMLDocument(3, 1)
    model = document.createModel()
    for name in "skx":
        each = model.createParameter()
        each.setId(name), each.setValue(0), each.setConstant(name != "x")
    with_math(model.createRateRule(), slope).setVariable("x")
    change(model)
    (folder / "model.xml").write_text(libsbml.writeSBMLToString(document))
    for name, text in (TABLES | tables).items():
        (folder / f"{name}.tsv").write_text(text.replace(" ", "\t"))
    (folder / "problem.yaml").write_text(YAML)
    return folder / "problem.yaml"


def exact(k, jump=0.0):
    t, s = ROWS["time"].to_numpy(), np.where(ROWS["simulationConditionId"] == "low", 1, 3)
    x = s / k * (1 - np.exp(-k * t)) + jump * (t > 0.7) * np.exp(-k * (t - 0.7))
    return stats.norm.logpdf(ROWS["measurement"].to_numpy(), x, 0.2).sum(-1)


def test_an_event_at_a_known_time(tmp_path):
    problem = jmmc.read_petab(written(tmp_path, change=event("time >= 0.7")))
    found = problem.model.log_likelihood(problem.nominal, problem.data)
    assert problem.nominal == {"k": 1.2} and found == pytest.approx(exact(1.2, jump=2), abs=1e-6)


def test_the_command_line_fits_and_predicts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jmmc._cli.main._configure_jax", lambda cache: None)  # it would outlast us
    path = str(written(tmp_path))
    assert main(["fit", path, "--no-cache"]) == 0
    result, k = jmmc.load("jmmc-fit/posterior.nc"), np.geomspace(0.01, 100, 20_001)
    weights = np.exp(exact(k[:, None]))
    assert abs(result.log_evidence - np.log(weights.mean())) < 4 * result.log_evidence_error + 1e-3
    row = result.summary().loc["k"]
    assert abs(row["mean"] - np.average(k, weights=weights)) < 4 * row["mcse"]
    labels = [label.get_text() for label in result.plot_predictive().axes[0].get_xticklabels()]
    assert labels[-1] == "steady" and "seen" in (tmp_path / "jmmc-fit/report.html").read_text(
        encoding="utf-8"
    )
    assert main(["predict", path, "jmmc-fit/posterior.nc", "jmmc-fit/data.csv", "--no-cache"]) == 0
    assert len(pd.read_csv("jmmc-predict/prediction.csv")) == len(ROWS)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"slope": "s - k * delay(x, time / 2)"}, "support delays that change in time"),
        ({"change": event("x == 1")}, "support triggers that hold only for an instant"),
        ({"change": event("time > 1", delay="1")}, "support delays of events"),
        ({"change": lambda m: with_math(m.createAlgebraicRule(), "x - 1")}, "algebraic rules"),
        ({"slope": "s - unknown"}, r"model\.xml: On line \d+, libSBML finds"),
        (
            {"measurements": TABLES["measurements"].replace("1.4 seen", "1.4 other")},
            r"measurements\.tsv, line 4: the PEtab linter",
        ),
        (
            {"parameters": TABLES["parameters"].replace("0.01", "1000")},
            r"parameters\.tsv, line 2: the PEtab linter",
        ),
    ],
)
def test_what_cannot_be_read_is_named(options, message, tmp_path):
    with pytest.raises(jmmc.InputError, match=message):
        jmmc.read_petab(written(tmp_path, **options))


@pytest.mark.parametrize("table, cell", [("observables", "x 0"), ("conditions", "3")])
def test_a_formula_is_never_run(table, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = TABLES[table].replace(cell, cell.replace(cell[0], "open('ran','w')"))
    with pytest.raises(jmmc.InputError):
        jmmc.read_petab(written(tmp_path, **{table: text}))
    assert not (tmp_path / "ran").exists()


def test_xml_reads_no_other_file(tmp_path):
    path, model = written(tmp_path), tmp_path / "model.xml"
    entity = '<!DOCTYPE sbml [<!ENTITY other SYSTEM "parameters.tsv">]>\n<sbml'
    model.write_text(model.read_text(encoding="utf-8").replace("<sbml", entity))
    with pytest.raises(jmmc.InputError, match="DOCTYPE"):
        jmmc.read_petab(path)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(jmmc.InputError, match=r"jmmc\[petab\]"):
        jmmc.read_petab("problem.yaml")


@pytest.mark.parametrize("low, high", [(0.5, 3.0), (-np.inf, 0.0), (2.0, np.inf)])
def test_a_cut_prior_is_drawn_from_its_density(low, high, double):
    prior, law = prior_of("k", "normal", [1, 2], low, high), stats.truncnorm
    law = law((low - 1) / 2, (high - 1) / 2, 1, 2)
    drawn = np.asarray(prior.sample(jax.random.key(0), (4000,)))
    np.testing.assert_allclose(prior.log_prob(drawn), law.logpdf(drawn))
    assert stats.kstest(drawn, law.cdf).pvalue > 1e-3 > stats.kstest(drawn + 0.2, law.cdf).pvalue
