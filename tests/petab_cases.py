"""Reference log likelihoods of the PEtab test suite and of the PEtab benchmark collection."""

import os
import re
from pathlib import Path

import libsbml
import petab.v1 as petab
import yaml

FOLDER = Path(os.environ["JMMC_PETAB"]) if "JMMC_PETAB" in os.environ else None
# From AMICI's benchmark tests. Other problems have theirs in their own simulated table.
AMICI = {
    "Bachmann": 418.40573,
    "Boehm": -138.22200,
    "Borghans": 83.32372,
    "Brannmark": -141.88911,
    "Bruno": 46.68818,
    "Crauste": -190.9652,
    "Elowitz": 63.20280,
    "Fiedler": 58.58390,
    "Fujita": 53.08378,
    "Sneyd": 319.79178,
    "Weber": -296.20179,
    "Zheng": 278.33353,
}
_OLDER_NAMES = {"measurement": "simulation", "simulationCondition": "simulationConditionId"}


def with_math(element, formula):
    element.setMath(libsbml.parseL3Formula(formula))
    return element


def problems_in(folder):
    return sorted(p for p in folder.rglob("*.yaml") if not p.stem.endswith("_solution"))


def solution_of(path):
    return yaml.safe_load(path.with_stem(f"{path.stem}_solution").read_text())


def reference_of(path):
    """With its tolerance."""
    if path.with_stem(f"{path.stem}_solution").exists():
        return solution_of(path)["llh"], solution_of(path)["tol_llh"]
    if (name := path.stem.split("_")[0]) in AMICI:
        return AMICI[name], 0.01
    problem = petab.Problem.from_yaml(path)
    simulated = petab.get_simulation_df(next(path.parent.glob("simulat*.tsv")))
    simulated = simulated.rename(columns=_OLDER_NAMES)
    keys = ["observableId", "simulationConditionId", "time"]
    simulated, measured = (
        x.sort_values(keys, kind="stable") for x in (simulated, problem.measurement_df)
    )
    simulated = measured.drop(columns="measurement").assign(simulation=simulated.simulation.values)
    problem.observable_df = problem.observable_df.astype({"noiseFormula": str})
    for name, row in problem.observable_df.iterrows():  # the library cannot put in states
        formula = re.escape(str(row["observableFormula"]))
        noise = re.sub(rf"(?<!\w){formula}(?!\w)", name, str(row["noiseFormula"]))
        problem.observable_df.loc[name, "noiseFormula"] = noise
    tables = problem.measurement_df, simulated, problem.observable_df, problem.parameter_df
    return petab.calculate_llh(*tables), 0.01
