"""Progress on standard error: a bar in a terminal, and whole lines in a file or a pipe."""

import sys
import threading
import time

from tqdm import tqdm

_TICK = 1.0  # seconds
_BETWEEN_LINES = 5.0


class Progress:
    """A thread of its own keeps it going, as compiling and long solves say nothing."""

    def __init__(self, visible: bool) -> None:
        self._visible, self._text, self._share = visible, "compiling", 0.0
        self._stream, self._ended = sys.stderr, threading.Event()
        self._in_lines = visible and not self._stream.isatty()
        self._bar = tqdm(
            desc=self._text,
            total=100,
            disable=not visible or self._in_lines,
            leave=False,
            file=self._stream,
            bar_format="{desc:<44}|{bar:24}| {elapsed}",
            miniters=0,
        )
        self._clock = threading.Thread(target=self._keep_time, daemon=True)

    def __enter__(self) -> "Progress":
        if self._visible:
            self._clock.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._ended.set()
        if self._visible:
            self._clock.join()
        self._bar.close()

    def say(self, text: str, share: float) -> None:
        """What is being done now, and how much of the whole is done."""
        self._text, self._share = text, share
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(int(100 * share) - self._bar.n)

    def write(self, text: str) -> None:
        """Lines that stay."""
        if self._visible:
            self._bar.clear()
            self._stream.write(f"{text}\n")
            self._stream.flush()

    def _keep_time(self) -> None:
        start = time.monotonic()
        while not self._ended.wait(_BETWEEN_LINES if self._in_lines else _TICK):
            if self._in_lines:
                elapsed = tqdm.format_interval(time.monotonic() - start)
                self.write(f"[{elapsed}] {self._share:4.0%} {self._text}")
            else:
                self._bar.refresh()
