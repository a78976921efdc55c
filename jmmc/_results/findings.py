"""What a report leads with: what the data determine, and what rests on the priors."""

from jmmc._errors import listed
from jmmc._results import sensitivity
from jmmc._results.combinations import Combinations
from jmmc._results.record import Record

_MOST = 3  # of each kind


def sentences(record: Record) -> list[str]:
    """None for a result that is not ok, or for a match, whose spread is no uncertainty."""
    if record.warnings or "prior" not in record.extras or record.info["method"] == "match":
        return []
    found = Combinations.of(record)
    if not found.names:
        return []
    loose, said = found.loose(), []
    known = sorted(
        (x for x in found.singles if loose.isdisjoint(x.exponents)), key=lambda x: -x.shrinkage
    )
    if known:
        share = f"{len(known)} of the {len(found.names)}" if loose else "all of the"
        kind = "shared parameters" if record.per_experiment else "parameters"
        best = ", ".join(f"{each} to {each.precision}" for each in known[:_MOST])
        said.append(
            f"The data determine {share} {kind}{', such as' if known[_MOST:] else ':'} {best}."
        )
    said += map(found.sentence, found.ridges()[:_MOST])
    tied = {name for ridge in found.ridges() for name in ridge.exponents}
    if rest := [name for name in found.names if name in loose - tied]:
        said.append(f"The data have not halved the prior's spread of {listed(rest, 6)}.")
    return said + _on_the_priors(record)


def _on_the_priors(record: Record) -> list[str]:
    if not record.log_prior or len(record.extras[sensitivity.TOTAL]) < sensitivity.FEWEST:
        return []
    table = sensitivity.table(record, sensitivity.POWER, None)
    moved = table[table.prior >= sensitivity.SENSITIVE].sort_values("prior", ascending=False)
    blind = " This check cannot see the bounds of a flat prior." * bool(record.info.get("flat"))
    if not len(moved):
        return [f"No answer is sensitive to the strength of the priors.{blind}"]
    return [
        f"Stronger or weaker priors would change the answer for {listed(moved.index, 6)}.{blind}"
    ]
