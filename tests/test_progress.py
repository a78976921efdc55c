import sys
import threading

from jmmc import _progress


def test_a_pipe_gets_whole_lines_while_the_caller_is_busy(monkeypatch):
    class Pipe:
        def __init__(self):
            self.text, self.has_three = "", threading.Event()

        def write(self, text):
            self.text += text
            if self.text.count("\n") >= 3:
                self.has_three.set()

        def isatty(self):
            return False

        def flush(self):
            pass

    pipe = Pipe()
    assert _progress._BETWEEN_LINES < 15
    monkeypatch.setattr(_progress, "_BETWEEN_LINES", 0.01)
    monkeypatch.setattr(sys, "stderr", pipe)
    with _progress.Progress(True):
        assert pipe.has_three.wait(60)
    assert "\r" not in pipe.text and pipe.text.endswith("\n")
    assert all(line.endswith("compiling") for line in pipe.text.splitlines())
