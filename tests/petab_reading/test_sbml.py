"""`read_sbml`, on a slice of the SBML Test Suite and on a model of our own."""

import os
from pathlib import Path

import numpy as np
import pytest
from models import NOISE, assert_linear_posterior, linear_data
from numpyro import distributions as dist
from sbml_cases import cases_in, outcome

import jmmc

SLICE = {
    "00001": "right",  # reactions
    "00041": "right",  # events on a state
    "00937": "right",  # a delay
    "00953": "right",  # an event that another one calls off
    "01127": "right",  # a submodel
    "01401": "right",  # the past of a rate
    "00777": "refused: algebraic rules",
    "00071": "refused: delays of events",
}
RELAXING = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"><model id="m">
<listOfParameters>
  <parameter id="u" value="1" constant="true"/><parameter id="y0" value="0" constant="false"/>
</listOfParameters>
<listOfRules><rateRule variable="y0"><math xmlns="http://www.w3.org/1998/Math/MathML">
  <apply><minus/><ci>u</ci><ci>y0</ci></apply>
</math></rateRule></listOfRules>
</model></sbml>"""


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    if not os.environ.get("JMMC_SBML"):
        pytest.skip("set JMMC_SBML to the folder of the SBML Test Suite's cases")
    found = cases_in(Path(os.environ["JMMC_SBML"]), tmp_path_factory.mktemp("sbml"), SLICE)
    return {folder.name: folder for folder in found}


@pytest.fixture
def network(tmp_path):
    (tmp_path / "m.xml").write_text(RELAXING)
    return jmmc.read_sbml(tmp_path / "m.xml")


@pytest.mark.parametrize("case", SLICE)
def test_a_case_of_the_suite(suite, case):
    assert outcome(suite[case]).startswith(SLICE[case])


def test_a_network_is_fitted_to_a_plain_table(network):
    priors = {"u": dist.Normal(0, 2), "y0": dist.Normal(0, 2)}
    model = network.model(lambda t, y, p: {"y": dist.Normal(y["y0"], NOISE)}, priors)
    assert_linear_posterior(jmmc.fit(model, linear_data(), progress=False), linear_data())


def test_values_replace_the_files_and_a_wrong_id_is_named(network):
    assert np.allclose(network.simulate([1.0], {"u": 2.0}).y0, 2 - 2 / np.e)
    with pytest.raises(jmmc.InputError, match="'v', which is no id"):
        network.simulate([1.0], {"v": 2.0})
    with pytest.raises(jmmc.InputError, match="y has no id 'x'"):
        network.model(lambda t, y, p: {"y": y["x"]}, {"u": 1.0}).simulate({}, [1.0])
