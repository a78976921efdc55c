"""Every use of a name that is private to JAX. jmmc still works where a version lacks one."""

import sys
from typing import Any

import jax  # noqa: F401, loads the modules below

# Its `canonicalize_value` converts each NumPy array that enters a JAX operation.
dtypes: Any = sys.modules.get("jax._src.dtypes")
# A context manager for the least time to compile at which JAX's own cache takes a program.
least_cached_time: Any = getattr(
    sys.modules.get("jax._src.config"), "persistent_cache_min_compile_time_secs", None
)


def has_started_a_backend() -> bool:
    """Whether JAX has run anything in this process, or in the one that it was forked from."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))
