"""XLA's threads do not survive a fork, so a child of a process that has used JAX may hang."""

import os

from jmmc._compile.compat import has_started_a_backend
from jmmc._errors import warn

_is_orphaned = False  # from the threads of a back end that the parent started


def _after_fork() -> None:
    global _is_orphaned
    _is_orphaned = has_started_a_backend()


def warn_if_forked() -> None:
    if _is_orphaned:
        message = (
            "This process was forked after its parent had used JAX, and is likely to hang. Start "
            'workers with multiprocessing.get_context("spawn"), or fit in one process, which '
            "uses every core."
        )
        warn([message])


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
