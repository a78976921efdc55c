"""Let a trace see a NumPy array as it is now, and keep it so.

JAX remembers an array's converted copy by the array's identity, whatever its content and the
precision have become since. Where it needs no copy, the program shares the user's memory.
"""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from jmmc._compile import compat

# Without it, traces see what they would see in plain JAX.
_convert: Any = getattr(compat.dtypes, "canonicalize_value", None)
_lock = threading.Lock()
_users: list[None] = []


def _convert_a_copy(value: Any) -> Any:
    return _convert(value.copy() if type(value) in (np.ndarray, np.memmap) else value)


@contextlib.contextmanager
def copied_constants() -> Iterator[None]:
    """Within this, each NumPy array that enters a JAX operation is copied first."""
    if _convert is None:
        yield
        return
    with _lock:
        _users.append(None)
        compat.dtypes.canonicalize_value = _convert_a_copy
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                compat.dtypes.canonicalize_value = _convert
