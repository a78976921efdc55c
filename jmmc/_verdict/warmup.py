"""Whether the warm-up may have lost part of the posterior, or not yet reached it."""

from collections.abc import Iterator

import numpy as np

from jmmc._sampling.modes.gauss_newton import HINT, Climbs
from jmmc._sampling.modes.multistart import is_confirmed, level_to_reach, reaching
from jmmc._sampling.state import State
from jmmc._sampling.subjects import search
from jmmc._sampling.warmup import legs, settling, tempering
from jmmc._verdict.facts import MORE_WORK, Facts, Failure, Finding

_LOST, _ERRORS = 1.5, 5  # the log evidence that may go missing, and as many standard errors more


def check(facts: Facts) -> Iterator[Finding]:
    state = facts.state
    if state is not None and facts.is_own is not None:  # a population's warm-up keeps no weights
        climbs = state.search.climbs
        yield from _unconfirmed(climbs, search.top_level(state.search)) if len(climbs.x) else ()
        return
    if state is None or facts.evidence is None:
        return
    record, (direct, error) = state.tempering, facts.evidence
    if not record.is_bridge:
        yield from _of_the_witness(state)
    elif legs.is_unwitnessed(state, direct):
        yield from unconfirmed(state.search.climbs, facts.log_density)
    tempered, spread = tempering.log_evidence(record), tempering.evidence_error(record)
    if tempered - direct > _LOST + _ERRORS * np.hypot(error, spread):
        yield Failure(
            f"The warm-up met more evidence (log {tempered:.1f}) than the final draws account for "
            f"({direct:.1f}), so part of the posterior was lost on the way. {MORE_WORK}"
        )
    if (rise := settling.rise(state.settling)) > settling.TOLERATED_RISE:
        yield Failure(
            "The warm-up was still finding more of the posterior when its work ran out: the log "
            f"evidence rose by {rise:.2f} or more in its last third. {MORE_WORK}"
        )


def unconfirmed(climbs: Climbs, log_density: np.ndarray) -> Iterator[Finding]:
    """Chains that began at one optimum agree whether or not it is the best, so climbs must."""
    return _unconfirmed(climbs, level_to_reach(climbs, log_density))


def _unconfirmed(climbs: Climbs, level: float) -> Iterator[Finding]:
    starts = reaching(climbs, -np.inf)
    if not starts or is_confirmed(climbs, level):
        return
    doubt = (
        f"Only {reaching(climbs, level)} of {starts:,} independent climbs from the priors "
        "reached this mode, and no chains from the priors did, so a better one may be as hard "
        "to find."
    )
    if reaching(climbs, level, HINT):
        yield Finding(f"That this mode is the best rests on your hint. {doubt} {MORE_WORK}")
    else:
        yield Failure(f"{doubt} Give a good point in hints=. {MORE_WORK}")


def _of_the_witness(state: State) -> Iterator[Failure]:
    record = state.tempering
    if record.fewest_ancestors < tempering.FEWEST_ANCESTORS:
        yield Failure(
            f"The warm-up collapsed onto about {max(1, record.fewest_ancestors):.0f} ancestor(s), "
            f"as the chains could not keep up, so it may have lost a mode. {MORE_WORK}"
        )
    if tempering.evidence_error(record) > tempering.EVIDENCE_ERROR:
        yield Failure(
            "Independent groups of chains disagree on the evidence (their logs span "
            f"{np.ptp(record.group_evidence):.1f}), so some missed part of the posterior on the "
            f"way from the prior. {MORE_WORK}"
        )
