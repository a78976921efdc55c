"""The format's own test suite, and published problems. Their files stay outside the project."""

import numpy as np
import pytest
from petab_cases import FOLDER, problems_in, reference_of, solution_of

import jmmc

pytestmark = pytest.mark.skipif(FOLDER is None, reason="set JMMC_PETAB to the PEtab problems")
SUITE = {f"{p.parts[-3]}/{p.parts[-2]}": p for p in problems_in(FOLDER / "suite")} if FOLDER else {}


def assert_nominal(path):
    problem, (expected, tolerance) = jmmc.read_petab(path), reference_of(path)
    found = problem.model.log_likelihood(problem.nominal, problem.data)
    assert found == pytest.approx(expected, abs=tolerance)


def published(name):
    return next((FOLDER / "problems").rglob(f"{name}*.yaml"))


@pytest.mark.parametrize("name", SUITE)
def test_the_suite(name):
    assert_nominal(SUITE[name])


@pytest.mark.parametrize("name", ["v2/0024", "v2/0025"])
def test_stated_priors_have_their_densities(name, double):
    problem = jmmc.read_petab(SUITE[name])
    priors = problem.model._own.space.priors
    for key, expected in solution_of(SUITE[name])["log_prior"].items():
        assert priors[key].log_prob(np.float64(problem.nominal[key])) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["Armistead", "Bruno", "Crauste", "Fiedler", "Liu"])
def test_quick_problems(name):
    assert_nominal(published(name))


@pytest.mark.slow
def test_perelsons_evidence():
    """The figure is from quadrature."""
    problem = jmmc.read_petab(published("Perelson"))
    result = jmmc.fit(problem.model, problem.data, progress=False)
    assert result.ok and abs(result.log_evidence + 236.341) < 0.001 + 4 * result.log_evidence_error
