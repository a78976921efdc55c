"""The paper's figures, and two of our own."""

import jax
import numpy as np
from matplotlib.figure import Figure

from jmmc._compile.forward import forward_differentiated
from jmmc.paper._lorenz import X_STAR, Flow, one_step_jacobian

_SHOWN = 4096


def histograms(
    name: str, initial: np.ndarray, draws: np.ndarray, flow: Flow, horizon: float
) -> Figure:
    groups = [x.reshape(-1, 3) for x in (initial, draws)]
    groups = [x[np.linspace(0, len(x) - 1, _SHOWN).astype(int)] for x in groups]
    x = np.concatenate([*groups, X_STAR[None]])
    v = flow.states(x, horizon)
    figure = Figure((8, 5.6), layout="constrained")
    panels = {"$x_2 = b$": x[:, 1], "$x_3 = c$": x[:, 2], "$v_2(T)$": v[:, 1], "$v_3(T)$": v[:, 2]}
    for axis, (label, values) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        edges = np.histogram_bin_edges(values, 40).tolist()
        axis.hist(values[:_SHOWN], edges, density=True, color="tab:blue", alpha=0.55, label="$P_0$")
        axis.hist(
            values[_SHOWN:-1], edges, density=True, color="tab:red", alpha=0.55, label="$P_N$"
        )
        axis.axvline(values[-1], color="black", linestyle="--", label="true value")
        axis.set(xlabel=label, ylabel="density")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle(f"{name}, T = {horizon:g}")
    return figure


def gradients(horizon: float) -> Figure:
    def jacobian(t: jax.Array) -> jax.Array:
        return jax.jacfwd(forward_differentiated(lambda xt: Flow().state(*xt)))((X_STAR, t))[0]

    times = np.linspace(0, horizon, 401)[1:]
    with jax.enable_x64(True):
        v = Flow().states(np.tile(X_STAR, (len(times), 1)), times)
        exact = jax.jit(jax.vmap(jacobian))(times)
        rough = np.asarray(jax.jit(jax.vmap(one_step_jacobian, (None, 0, 0)))(X_STAR, v, times))
    exact = np.asarray(exact)
    norms = [np.linalg.norm(j, axis=(1, 2)) for j in (exact, rough)]
    cosine = np.clip((exact * rough).sum((1, 2)) / norms[0] / norms[1], -1, 1)
    figure = Figure((9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.semilogy(times, norms[0], label="exact (autodiff)")
    left.semilogy(times, norms[1], label="one Euler step")
    left.set(xlabel="T", ylabel=r"norm of $\partial v(T) / \partial x$ at $x^*$")
    left.legend()
    right.plot(times, np.degrees(np.arccos(cosine)), linewidth=0.9)
    right.axhline(90, color="grey", linestyle="--")
    right.set(xlabel="T", ylabel="angle between them (degrees)", yticks=range(0, 181, 45))
    return figure


def zeta(paths: np.ndarray, macro: np.ndarray) -> Figure:
    figure = Figure((6, 3.6), layout="constrained")
    axis, steps = figure.subplots(), np.arange(1, paths.shape[1] + 1)
    axis.semilogx(steps, paths[:32].T, color="tab:blue", linewidth=0.8, alpha=0.6)
    axis.axvline(max(1, len(steps) // 10), color="grey", linestyle="--", label="end of the burn-in")
    title = f"{macro.mean():.2%} of all steps are macro moves"
    axis.set(xlabel="step n", ylabel="ζ, one line for each chain", title=title)
    axis.legend(loc="lower right")
    return figure
