"""The progress bar, on standard error."""

import sys

from tqdm import tqdm

from jmmc._ensemble.run import Plan, Run


class Progress:
    def __init__(self, visible: bool) -> None:
        self._bar = tqdm(
            desc="compiling",
            total=100,
            disable=not visible,
            leave=False,
            file=sys.stderr,
            bar_format="{desc:<44}|{bar:24}| {elapsed}",
            mininterval=0.1 if sys.stderr.isatty() else 2.0,
            miniters=0,
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        self._bar.close()

    def say(self, text: str, share: float) -> None:
        self._bar.set_description_str(text, refresh=False)
        self._bar.update(int(100 * share) - self._bar.n)

    def show(self, run: Run, plan: Plan) -> None:
        if run.phase == "temper":
            self.say(f"warm-up, stage {run.stage}, beta = {run.beta:.2g}", run.beta**0.2 / 2)
        elif run.phase in ("scout", "settle"):
            self.say("warm-up, tuning at the posterior", 0.5)
        else:
            share = 0.5 + run.kept / run.next_check / 2
            self.say(f"sampling, {plan.chains} chains x {run.kept} draws", share)
