"""Whether jmmc's compiler works here, as llvmlite calls its interface experimental.

On a platform that the tests have not run on, a fault might end the process.
So a child process tries first, and its success is kept with the compiled programs.
"""

import functools
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmmc._compile import store
from jmmc._compile.fallbacks import fell_back
from jmmc._compile.llvm import processor
from jmmc._compile.llvm.machine import Machine, compiler
from jmmc._compile.tracing import trace_with_shapes
from jmmc._errors import warn

_CHILD = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as test; test.thoroughly()"
_PATIENCE = 300  # seconds
_PASSED = "the self-test passed"


@functools.cache
def works() -> bool:
    try:
        if not processor.IS_PROVEN:
            _in_a_child()
        x = np.arange(3, dtype=np.float32)
        _check(lambda x: x * x + 1, x, x * x + 1)
    except Exception as error:
        fell_back("jmmc's compiler", error)
        message = (
            f"jmmc's own compiler does not work here ({type(error).__name__}: {error}), so XLA "
            "compiles everything, which is slower. Try another version of llvmlite, or set "
            "JMMC_COMPILER=xla to do without this warning."
        )
        warn([message])
        return False
    return True


def _in_a_child() -> None:
    disk = store.current()
    if disk and disk.load(_PASSED):
        return
    command = [sys.executable, "-c", _CHILD, *sys.path]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE)
    if done.returncode:
        said = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise ChildProcessError(f"its self-test ended with the status {done.returncode}. {said}")
    if disk:
        disk.save(store.Entry(True), _PASSED)


def thoroughly() -> None:
    """Loops of unequal length, tables, calls of the C library and threads, in several programs."""
    x, table = np.linspace(0.1, 1.4, 1000), np.linspace(1, 2, 50) ** 2

    def doubled(x: Any) -> Any:
        return jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * y, x)

    with jax.enable_x64(True), ThreadPoolExecutor(1) as pool:
        for _ in range(2):  # again, after the first programs have been freed
            _check(doubled, x, x * 2 ** np.ceil(np.log2(9 / x)), pool)
            _check(
                lambda x: jnp.asarray(table)[(30 * x).astype(int)], x, table[(30 * x).astype(int)]
            )
            _check(
                lambda x: jnp.exp(jnp.sin(x)) + jnp.arctan(x), x, np.exp(np.sin(x)) + np.arctan(x)
            )
    if not np.float64(1e-308) / 100:
        raise ArithmeticError("it leaves subnormal numbers switched off")


def _check(function: Callable[[Any], Any], x: np.ndarray, exact: Any, pool: Any = None) -> None:
    with jax.core.eval_context():
        program, shapes = trace_with_shapes(function, x[0])
        machine = Machine(compiler(program, 1)(), jax.tree.structure([shapes]))
    (found,) = machine([x], [], pool, 2 if pool else 1)
    if not np.allclose(found, exact, 1e-12, 0):
        raise ArithmeticError(f"it computes {found[:3]} for {exact[:3]}")
