"""The verdict: facts in, findings out. Each check is a file, and a name in `CHECKS`."""

from jmmc._verdict import chaos, convergence, peaks, residuals, solver, subjects, warmup
from jmmc._verdict.facts import Facts, Finding

# The likeliest cause comes first.
CHECKS = [chaos, peaks, subjects, convergence, warmup, solver, residuals]


def judge(facts: Facts) -> list[Finding]:
    return [finding for each in CHECKS for finding in each.check(facts)]
