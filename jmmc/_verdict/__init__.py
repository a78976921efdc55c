"""The verdict: facts in, findings out. Each check is a file, and a name in `CHECKS`."""

from jmmc._verdict import chaos, convergence, hints, priors, residuals, solver, subjects, warmup
from jmmc._verdict.facts import Facts, Finding

CHECKS = [
    chaos,
    hints,
    subjects,
    convergence,
    warmup,
    solver,
    priors,
    residuals,
]  # the likeliest cause first


def judge(facts: Facts) -> list[Finding]:
    return [finding for each in CHECKS for finding in each.check(facts)]
