"""Progress: a bar in a terminal or a notebook, and whole lines into a file or a pipe."""

import sys
import threading
import time
from typing import Any

from tqdm import tqdm

_TICK = 1.0  # seconds
_BETWEEN_LINES = 5.0


class Progress:
    """A thread of its own keeps it going, as compiling and long solves say nothing."""

    def __init__(self, visible: bool) -> None:
        self._visible, self._text, self._share = visible, "compiling", 0.0
        self._stream, self._ended = sys.stderr, threading.Event()
        self._cell = _notebook_display() if visible else None
        self._in_lines = visible and not self._cell and not self._stream.isatty()
        self._bar = tqdm(
            desc=self._text,
            total=100,
            disable=not visible or self._in_lines or bool(self._cell),
            leave=False,
            file=self._stream,
            bar_format="|{bar:16}| {elapsed} {desc}",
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
        if self._cell:
            self._cell.update({"text/plain": "", "text/html": ""}, raw=True)

    def say(self, text: str, share: float) -> None:
        """What is being done now, and how much of the whole is done. That never falls."""
        self._text, self._share = text, max(share, self._share)
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(int(100 * self._share) - self._bar.n)

    def write(self, text: str) -> None:
        """Lines that stay."""
        if self._cell:
            print(text, flush=True)  # a notebook paints standard error red
        elif self._visible:
            self._bar.clear()
            self._stream.write(f"{text}\n")
            self._stream.flush()

    def _keep_time(self) -> None:
        start = time.monotonic()
        while not self._ended.wait(_BETWEEN_LINES if self._in_lines else _TICK):
            elapsed = tqdm.format_interval(time.monotonic() - start)
            line = f"[{elapsed}] {self._share:4.0%} {self._text}"
            if self._cell:
                bar = f'<progress value="{self._share:.2f}"></progress> {elapsed} {self._text}'
                self._cell.update({"text/plain": line, "text/html": bar}, raw=True)
            elif self._in_lines:
                self.write(line)
            else:
                self._bar.refresh()


def _notebook_display() -> Any:
    """A place in the running cell's output that can be redrawn, if there is a cell."""
    ipython: Any = sys.modules.get("IPython")
    if not hasattr(ipython and ipython.get_ipython(), "kernel"):
        return None
    return ipython.display.display({"text/plain": "compiling"}, raw=True, display_id=True)
