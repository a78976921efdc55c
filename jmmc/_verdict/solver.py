"""Whether the solver's error, or its failures, shape the answer."""

from collections.abc import Iterator

from jmmc._accuracy.audit import POSTERIOR_ERROR
from jmmc._targets.examination import Examination
from jmmc._verdict.facts import Facts, Failure, Finding

_ERROR = 4 * POSTERIOR_ERROR
_LINEAR = 0.3  # a larger error is only known to be large
_FAILED = 0.01  # of the draws
_MISJUDGED = 0.25  # of the best prior draws


def check(facts: Facts) -> Iterator[Finding]:
    if (found := facts.solves) is None:
        return
    jumps = (
        " List the times at which rhs jumps or changes quickly in breakpoints=." * found.is_forced
    )
    if found.error > _ERROR:
        yield Failure(
            "The solver's error matters: at the draws or in their tails it can move a mean or an "
            f"sd by {min(found.error, 1):.2g} sds{' or more' * (found.error > _LINEAR)}. "
            f"{_remedy(found)}{jumps}"
        )
    elif found.misjudged > _MISJUDGED:
        yield Failure(
            "The solver's error spoils the most promising draws from the priors, so it may have "
            f"hidden a mode. {_remedy(found)}"
        )
    if found.blown_up > _FAILED:  # that is the model's own answer, and no solver's failure
        yield Finding(
            f"The solution blows up before the last row right beside {found.blown_up:.0%} of the "
            "draws. No data can come from such parameters, so the posterior ends there."
        )
    if found.failed_nearby - found.blown_up > _FAILED:
        yield Failure(
            f"Solves fail right beside {found.failed_nearby:.0%} of the draws, so failures, not "
            "the data, cut the posterior off. Keep rhs and observe defined there (guard roots and "
            f"logarithms), or exclude that region in the priors.{jumps}"
        )


def _remedy(found: Examination) -> str:
    options = found.options
    if options.dt:
        return f"Use a smaller step than dt={options.dt:g}, or leave dt unset."
    if options.rtol or options.atol or options.solver:
        return "Tighten rtol and atol, or leave them and the solver unset."
    if found.single_precision:
        return 'Use precision="float64".'
    return "Check that rhs is smooth in the states."
