"""The only choice that rests on the clock: when a run must hand over what it has."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator

from jmmc._errors import positive_number


class OutOfTime(Exception):
    """Raised within a unit of work, which is then dropped."""


class _Interrupts:
    """What Ctrl-C has asked for, while `stopping_at_interrupt` is in force."""

    has_answer = False
    has_asked = False


class Deadline:
    def __init__(self, seconds: float | None = None) -> None:
        self.seconds = None if seconds is None else positive_number("seconds", seconds)
        self._end = time.monotonic() + (self.seconds or math.inf)
        self._is_armed = False

    def arm(self) -> None:
        """Say that there is something to hand over. Until then the deadline stops nothing."""
        self._is_armed = _Interrupts.has_answer = True

    def disarm(self) -> None:
        """Let the work that completes the answer run to its end."""
        self._is_armed = False

    @property
    def was_interrupted(self) -> bool:
        return _Interrupts.has_asked

    @property
    def has_passed(self) -> bool:
        return self.was_interrupted or time.monotonic() >= self._end

    @property
    def is_overdue(self) -> bool:
        """Whether the run has been stopped, and its answer is being completed."""
        return not self._is_armed and self.has_passed

    def check(self) -> None:
        if self._is_armed and self.has_passed:
            raise OutOfTime


@contextlib.contextmanager
def stopping_at_interrupt() -> Iterator[type[_Interrupts]]:
    """Make the first Ctrl-C end a run as its deadline would, if the run has an answer by then."""

    def handle(*_: object) -> None:
        if _Interrupts.has_asked or not _Interrupts.has_answer:
            raise KeyboardInterrupt
        _Interrupts.has_asked = True

    if threading.current_thread() is not threading.main_thread():
        yield _Interrupts
        return
    _Interrupts.has_answer = False
    before = signal.signal(signal.SIGINT, handle)
    try:
        yield _Interrupts
    finally:
        signal.signal(signal.SIGINT, before)
        _Interrupts.has_asked = False
