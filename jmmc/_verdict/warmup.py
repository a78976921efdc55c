"""Whether the warm-up may have lost part of the posterior, or not yet reached it."""

from collections.abc import Iterator

import numpy as np

from jmmc._sampling.warmup import exploring, tempering
from jmmc._sampling.weights import log_mean_exp
from jmmc._verdict.facts import MORE_WORK, Facts, Failure

_LOST, _ERRORS = 1.5, 5  # the log evidence that may go missing, and as many standard errors more


def check(facts: Facts) -> Iterator[Failure]:
    if facts.is_own is not None or facts.evidence is None:  # such a warm-up keeps no weights
        return
    record, (direct, error) = facts.tempering, facts.evidence
    tempered, spread = log_mean_exp(record.group_evidence), tempering.evidence_error(record)
    if record.fewest_ancestors < tempering.FEWEST_ANCESTORS:
        yield Failure(
            f"The warm-up collapsed onto about {max(1, record.fewest_ancestors):.0f} ancestor(s), "
            f"as the chains could not keep up, so it may have lost a mode. {MORE_WORK}"
        )
    if spread > tempering.EVIDENCE_ERROR:
        yield Failure(
            "Independent groups of chains disagree on the evidence (their logs span "
            f"{np.ptp(record.group_evidence):.1f}), so some missed part of the posterior on the "
            f"way from the prior. {MORE_WORK}"
        )
    if tempered - direct > _LOST + _ERRORS * np.hypot(error, spread):
        yield Failure(
            f"The warm-up met more evidence (log {tempered:.1f}) than the final draws account for "
            f"({direct:.1f}), so part of the posterior was lost on the way. {MORE_WORK}"
        )
    if (rise := exploring.rise(facts.exploration)) > exploring.TOLERATED_RISE:
        yield Failure(
            "The warm-up was still finding more of the posterior when its work ran out: the log "
            f"evidence rose by {rise:.2f} in its last third. {MORE_WORK}"
        )
