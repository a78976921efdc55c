"""Whether a match's outputs are as close to the data as sampling allows."""

from collections.abc import Iterator

from jmmc._match.matcher import Matched
from jmmc._verdict.facts import Failure, Finding

_FAR, _NEGLIGIBLE = 5, 2e-3  # times the distance that noise gives, and a distance on top of that
_SOLVED = 0.99


def check(found: Matched) -> Iterator[Finding]:
    before, after, noise = (found.distances[name] for name in ("before", "after", "noise"))
    yield Finding(
        f"Energy distance to the data: {before:.3g} under the prior and {after:.3g} now; "
        f"sampling noise alone gives about {noise:.3g}."
    )
    if after > _FAR * noise + _NEGLIGIBLE:
        yield Failure(
            f"The outputs do not match the data: their distance is {after:.3g}, where sampling "
            f"noise gives {noise:.3g}. The model cannot produce these data under these priors. "
            "Widen the priors, or check the equations and the noise."
        )
    if found.solved < _SOLVED:
        yield Failure(
            f"{1 - found.solved:.0%} of the solves fail at the matched parameters, and "
            "those draws were left out. Exclude that region in the priors."
        )
