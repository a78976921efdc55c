"""The figures of `jmmc kinetic`."""

import numpy as np
from matplotlib.figure import Figure

from jmmc.kinetic._showcase import Study


def densities(studies: list[Study]) -> Figure:
    figure = Figure((12, 3.8), layout="constrained")
    for axis, study in zip(figure.subplots(1, len(studies)), studies, strict=True):
        (x,), equation = study.equation.grid.axes, study.equation
        for colour, i in zip(("C0", "C1", "C2"), (0, 2, -1), strict=True):
            axis.fill_between(x, study.finest.density[i], step="mid", color=colour, alpha=0.3, lw=0)
            axis.plot(x, equation.density[i], color=colour, label=f"s = {equation.times[i]:g}")
        axis.plot(x, equation.steady_state, "k:", label="steady state")
        axis.set(title=study.regime, xlabel="x", ylabel="density", xlim=(-3.5, 5))
    axis.legend()
    figure.suptitle("Equations (lines) over the particles' histograms")
    return figure


def entropy(studies: list[Study]) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axis = figure.subplots()
    for i, study in enumerate(studies):
        times = study.equation.times
        axis.semilogy(times, study.equation.entropy - 1, color=f"C{i}", label=study.regime)
        axis.semilogy(times, study.finest.entropy - 1, "o", color=f"C{i}")
    axis.set(xlabel="s", ylabel="H − 1", title="Entropy: equations (lines) and particles (dots)")
    axis.legend()
    return figure


def error(studies: list[Study]) -> Figure:
    figure = Figure((6, 4), layout="constrained")
    axis = figure.subplots()
    for study in studies:
        label = f"{study.regime}, order {study.order():.2f}"
        axis.loglog(list(study.runs), study.gaps(), "o-", label=label)
    noise = 2 * np.sqrt(2 / studies[0].finest._particles)
    axis.axhline(noise, color="grey", linestyle="--", label="sampling noise (two standard errors)")
    axis.set(
        xlabel="h", ylabel="largest gap in mean or variance", title="Particles against equations"
    )
    figure.legend(loc="outside lower center", ncols=2, fontsize=9)
    return figure
