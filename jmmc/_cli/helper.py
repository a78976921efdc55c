"""A second process for work whose libraries are slow to import. It loads them while JAX loads."""

import contextlib
import gc
import importlib
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

# The parent's search path comes along, so that the child finds the same jmmc and nothing else.
# Ctrl-C must leave it to write what the run has.
_CHILD = """
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
sys.path[:] = sys.argv[2:]
from jmmc._cli.helper import serve
serve()
"""


class Helper:
    def __init__(self, *modules: str) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-c", _CHILD, " ".join(modules), *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )

    def __enter__(self) -> "Helper":
        return self

    def __exit__(self, *error: object) -> None:
        self._child.kill()
        with contextlib.suppress(OSError, ValueError):
            self._child.communicate()

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """One call at a time."""
        child: Any = self._child
        try:
            pickle.dump((function, args), child.stdin, protocol=5)
            child.stdin.flush()
            return pickle.load(child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            return function(*args)  # done here instead, any fault shows its traceback


def serve() -> None:
    """Answer requests until the parent goes, which ends the input and so this process."""
    gc.disable()
    for name in sys.argv[1].split():
        importlib.import_module(name)
    while True:
        function, args = pickle.load(sys.stdin.buffer)
        pickle.dump(function(*args), sys.stdout.buffer, protocol=5)
        sys.stdout.buffer.flush()
