"""Draw figures in a second process, which imports Matplotlib while the first one samples."""

import contextlib
import gc
import importlib
import pickle
import subprocess
import sys
import warnings
from typing import Any

from jmmc._cli.output import png_bytes

# The parent's search path comes along, so that the child finds the same jmmc and nothing else.
_CHILD = "import sys; sys.path[:] = sys.argv[1:]; from jmmc._cli.painter import serve; serve()"


def paint(record: Any, names: list[str]) -> dict[str, bytes]:
    from jmmc._results import plots

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        return {f"{name}.png": png_bytes(getattr(plots, name)(record)) for name in names}


class Painter:
    def __init__(self) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-c", _CHILD, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )

    def __enter__(self) -> "Painter":
        return self

    def __exit__(self, *error: object) -> None:
        self._child.kill()
        with contextlib.suppress(OSError, ValueError):
            self._child.communicate()

    def paint(self, record: Any, names: list[str]) -> dict[str, bytes]:
        child: Any = self._child
        try:
            pickle.dump((record, names), child.stdin, protocol=5)
            child.stdin.flush()
            return dict(pickle.load(child.stdout))
        except (OSError, EOFError, pickle.UnpicklingError):
            return paint(record, names)  # drawn here instead, any fault shows its traceback


def serve() -> None:
    """Answer requests until the parent goes, which ends the input and so this process."""
    gc.disable()
    for name in ("matplotlib.backends.backend_agg", "jmmc._results.plots"):
        importlib.import_module(name)
    while True:
        pickle.dump(paint(*pickle.load(sys.stdin.buffer)), sys.stdout.buffer)
        sys.stdout.buffer.flush()
