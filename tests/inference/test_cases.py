"""Published posteriors, with default settings."""

import cases
import numpy as np
import pytest

import jmmc
from scripts.predator_prey import model as predator_prey
from scripts.studies import calibration


def assert_reference(draws, name, mean_error, sd_error):
    for key, expected in cases.reference(name)["parameters"].items():
        if key in ("K_m", "V_m"):  # no finite variance; the reference has 10,000 draws
            for level in (0.05, 0.5, 0.95):
                below = (draws[key] < expected[f"q{round(100 * level):02}"]).mean()
                assert abs(below - level) < 5 * np.sqrt(level * (1 - level) / 8000), key
        else:
            assert abs(draws[key].mean() - expected["mean"]) < mean_error * expected["sd"], key
            assert abs(draws[key].std() / expected["sd"] - 1) < sd_error, key


@pytest.mark.parametrize("seed", range(5))
def test_lynx_and_hare(seed, full_compiler):
    file = "as_published.csv" if seed == 4 else "data.csv"
    result = jmmc.fit(predator_prey, cases.folder("lynx_hare") / file, seed=seed, progress=False)
    assert result.ok, result.warnings
    assert_reference(result.draws, "lynx_hare", 0.06, 0.05)


@pytest.mark.parametrize(
    "name",
    [
        "drug_elimination",
        "eight_schools",
        "garch",
        pytest.param("gauss_mix", marks=pytest.mark.falls_back),  # for its beta prior's draws
        "earnings",
        "ar5",
        "cholera",
        "blowflies",
        "theophylline",
    ],
)
@pytest.mark.slow
def test_case(name):
    result = getattr(cases, name)(progress=False)
    draws = result.draws
    assert result.ok, result.warnings
    if name == "theophylline":
        main = draws["ka"] > draws["ke"]
        assert main.mean() > 0.999
        draws = {key: value[main] for key, value in draws.items()}
    assert_reference(draws, name, 0.1, 0.1)


@pytest.mark.filterwarnings("ignore:The result is not")
def test_a_reference_catches_a_broken_sampler():
    with calibration.broken("hastings"):
        result = cases.eight_schools(chains=256, draws=50, effort=0.02, progress=False)
    with pytest.raises(AssertionError):
        assert_reference(result.draws, "eight_schools", 0.1, 0.1)


@pytest.mark.slow
def test_lynx_and_hare_in_three_lots():
    data, result = cases.data("lynx_hare"), None
    for rows in (10, 20, 21):
        result = jmmc.fit(predator_prey, data[:rows], start=result, progress=False)
    whole = jmmc.fit(predator_prey, data, progress=False)
    assert result.ok, result.warnings
    assert_reference(result.draws, "lynx_hare", 0.06, 0.05)
    error = np.hypot(result.log_evidence_error, whole.log_evidence_error)
    assert abs(result.log_evidence - whole.log_evidence) < 5 * error + 0.01  # the solver's share
    assert result.info["warmup_solves"] < whole.info["warmup_solves"] / 3
