"""Herty and Ringhofer's Lorenz-63 experiments, as published."""

from jmmc.paper._experiments import EXPERIMENTS, Experiment, run
from jmmc.paper._lorenz import TRUTH, lorenz_model, observations

__all__ = ["EXPERIMENTS", "TRUTH", "Experiment", "lorenz_model", "observations", "run"]
