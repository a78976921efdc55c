"""Sizes that jump, events at one time, and periods, against values worked out by hand."""

import libsbml
import numpy as np
import pytest
from petab_cases import with_math

import jmmc


def sbml(values, size="1", slopes=(), events=(), uses_trigger_values=True):
    """With a species s, whose concentration starts at 10."""
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    cell, species = model.createCompartment(), model.createSpecies()
    cell.setId("cell"), cell.setConstant(False), cell.setSpatialDimensions(3)
    with_math(model.createAssignmentRule(), size).setVariable("cell")
    species.initDefaults(), species.setId("s"), species.setCompartment("cell")
    species.setInitialConcentration(10), species.unsetSubstanceUnits()
    for name, value in values.items():
        each = model.createParameter()
        each.setId(name), each.setValue(value), each.setConstant(False)
    for name, slope in slopes:
        with_math(model.createRateRule(), slope).setVariable(name)
    for trigger, name, value in events:
        event = model.createEvent()
        event.setUseValuesFromTriggerTime(uses_trigger_values)
        with_math(event.createEventAssignment(), value).setVariable(name)
        if trigger:
            test = with_math(event.createTrigger(), trigger)
            test.setPersistent(True), test.setInitialValue(True)
    return libsbml.writeSBMLToString(document)


def observed(folder, model, formula, times, periods):
    """In format 2. A period is its time, a target and a value."""
    run = "run" * bool(periods)
    tables = {
        "parameter": [
            "parameterId,lowerBound,upperBound,nominalValue,estimate",
            "sd,0,1,1e-9,true",
        ],
        "observable": ["observableId,observableFormula,noiseFormula", f"seen,{formula},sd"],
        "measurement": ["observableId,experimentId,measurement,time"],
    }
    tables["measurement"] += [f"seen,{run},1,{t}" for t in times]
    if periods:
        tables["condition"] = ["conditionId,targetId,targetValue"]
        tables["condition"] += [f"c{i},{name},{x}" for i, (_, name, x) in enumerate(periods)]
        tables["experiment"] = ["experimentId,time,conditionId"]
        tables["experiment"] += [f"run,{t},c{i}" for i, (t, *_) in enumerate(periods)]
    (folder / "model.xml").write_text(model)
    lines = ["format_version: 2.0.0", "model_files: {m: {location: model.xml, language: sbml}}"]
    for name, rows in tables.items():
        (folder / f"{name}.tsv").write_text("\n".join(rows).replace(",", "\t"))
        lines.append(f"{name}_files: [{name}.tsv]")
    (folder / "problem.yaml").write_text("\n".join(lines))
    problem = jmmc.read_petab(folder / "problem.yaml")
    return problem.model.simulate(problem.nominal, problem.data)["seen"]


SWAP = [("time >= 1", "a", "b"), ("time >= 1", "b", "a")]
PULSE = sbml({"x": 0, "on": 50}, slopes=[("x", "piecewise(100, time > on && time < on + 0.01, 0)")])
CASES = {
    "a step in size": (sbml({}, "piecewise(1, time < 1, 2)"), "s", [], [10, 5]),
    "stairs": (sbml({}, "2 + floor(time / 2)"), "s", [], [10, 20 / 3]),
    "a kink": (sbml({}, "piecewise(1, time < 1, time)"), "s", [], [10, 4]),
    "a size by an event": (
        sbml({"v": 1}, "v", events=[("time >= 1", "v", "4")]),
        "s",
        [],
        [10, 2.5],
    ),
    "a swap": (sbml({"a": 1, "b": 2}, events=SWAP), "10 * a + b", [], [12, 21]),
    "in turn": (sbml({"a": 1, "b": 2}, "1", (), SWAP, False), "10 * a + b", [], [12, 22]),
    "no trigger": (sbml({"a": 1}, events=[(None, "a", "5")]), "a", [], [1, 1]),
    "a pulse that a period moves": (PULSE, "x", [(0, "on", 50), (10, "on", 70)], [0, 1]),
    "the way to a steady state starts at 0": (
        sbml({"x": 0, "a": 1}, slopes=[("x", "a * exp(-time)")]),
        "x",
        [("-inf", "a", 2), (0.25, "a", 0)],
        [2, 2],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_changes(name, tmp_path):
    model, formula, periods, expected = CASES[name]
    times = [60, 100] if model is PULSE else [0.5, 2.5]
    found = observed(tmp_path, model, formula, times, periods)
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)
