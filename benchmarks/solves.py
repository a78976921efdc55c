"""1,024 solves in fixed Tsit5 steps and float64, and their gradients by one parameter."""

import ctypes
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

SETS, DT = 1024, 1e-3
SYSTEMS = {"lorenz63": (3, 1000), "lorenz96-8": (8, 200), "lorenz96-40": (40, 50)}  # states, steps


def slope(xp, y, p):
    if len(y) == 3:
        return xp.array(
            [
                p * (y[1] - y[0]),
                -p * y[0] - y[1] - y[0] * y[2],
                y[0] * y[1] - 8 / 3 * (y[2] + 28 + p),
            ]
        )
    return (xp.roll(y, -1) - xp.roll(y, 2)) * xp.roll(y, 1) - y + p


def _timed(function, sets=SETS):
    result, best, spent = np.asarray(function()), np.inf, 0.0
    while spent < 2:
        start = time.perf_counter()
        np.asarray(function())
        seconds = time.perf_counter() - start
        best, spent = min(best, seconds), spent + seconds
    return {"microseconds": 1e6 * best / sets, "answer": result[:4].tolist()}


def measure(system, method):
    (n, steps), p = SYSTEMS[system], np.linspace(8, 12, SETS)
    start, end = 1 + np.arange(n) / n, steps * DT
    if method == "scipy":

        def one(value):
            return solve_ivp(
                lambda t, y: slope(np, y, value), (0, end), start, "DOP853", rtol=1e-9, atol=1e-9
            ).y[:, -1]

        return {"value": _timed(lambda: [one(value) for value in p[:4]], 4)}
    if method == "c":
        return {"value": _timed(_c_loop(n, steps, start, p))} if shutil.which("cc") else {}

    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    if method == "diffrax":
        term = diffrax.ODETerm(lambda t, y, p: slope(jnp, y, p))
        options = {"max_steps": steps + 1, "adjoint": diffrax.ForwardMode()}

        def one(p):
            return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, end, DT, start, p, **options).ys[
                0
            ]

        value = jax.jit(jax.vmap(one))
        gradient = jax.jit(jax.vmap(jax.jacfwd(lambda p: one(p).sum())))
    else:
        from numpyro import distributions as dist

        import jmmc

        model = jmmc.Model(
            *(lambda t, y, p: slope(jnp, y, p["p"]), start, lambda t, y, p: {"y": y[0]}),
            *({"p": dist.Normal()},),
            solver=diffrax.Tsit5(),
            dt=DT,
        )

        def value(p):
            return model.solve({"p": p}, [end])[:, 0]

        gradient = jax.jit(jax.grad(lambda p: value(p).sum()))
    return {"value": _timed(lambda: value(p)), "gradient": _timed(lambda: gradient(p))}


def _c_loop(n, steps, start, p):
    import diffrax

    table = np.array([np.pad(row, (0, 6 - len(row))) for row in diffrax.Tsit5.tableau.a_lower])
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O2", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", f"-DN={n}"]
        subprocess.run(
            ["cc", *flags, Path(__file__).with_name("loop.c"), "-o", f"{folder}/loop.so"],
            check=True,
        )
        library = ctypes.CDLL(f"{folder}/loop.so")

    def part(p):
        result = np.empty((len(p), n))
        pointers = (x.ctypes.data_as(ctypes.c_void_p) for x in (table, start, p, result))
        library.solve(len(p), steps, ctypes.c_double(DT), *pointers)
        return result

    threads = min(2 ** int(np.log2(os.cpu_count() or 1)), 8)
    pool = ThreadPoolExecutor(threads)
    return lambda: np.concatenate(list(pool.map(part, np.split(p, threads))))
