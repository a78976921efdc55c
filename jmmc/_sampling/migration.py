"""The states of older checkpoints, in today's form."""

from typing import Any

import numpy as np

_PARTS = {
    "ensemble": "x terms.base terms.likelihood beta",
    "tempering": "group_evidence stage",
    "history": "effective",
    "geometry": "spread",
    "tuning": "scale capacity micro zeta thin regrow grown_rate",
    "draws": "kept next_check restarts warmup_solves",
    "counters": "turn step work solves",
}
_MAPS = "geometry.coordinates.maps"
_RENAMED = {
    **{name: f"{part}.{name}" for part, names in _PARTS.items() for name in names.split()},
    "family": "tempering.ancestors",
    "fewest_families": "tempering.fewest_ancestors",
    "history": "history.x",
    "level": "draws.log_evidence",
    "bend.middle": f"{_MAPS}.NonCentring.centre",
}
_PREFIXES = {
    "setting": "ensemble.setting",
    "tally": "draws.tally",
    "history_terms": "history.terms",
    "mixture": "geometry.mixture",
    "funnel": "geometry.moves.Funnel",
    "bend": f"{_MAPS}.Shear",
}
_STACKED = {
    "bend.skew": ("BoxCox.centre", "BoxCox.power", "BoxCox.reach"),
    "bend.flare": ("NonCentring.basis", "NonCentring.dual", "NonCentring.rates"),
}


def upgraded(stored: dict[str, Any], version: int, witness_work: float) -> dict[str, Any]:
    stored = _nested(stored) if version < 3 else stored
    stored = _with_ramps(stored) if version < 6 else stored
    stored = _with_legs(stored, witness_work) if version < 7 else stored
    return _with_climbing_subjects(stored) if version < 8 else stored


def _with_climbing_subjects(old: dict[str, Any]) -> dict[str, Any]:
    """Populations were tempered from the prior. One that had not arrived starts by climbing."""
    is_tempering = "geometry.anchor" in old and old["phase"] == "witness"
    return old | {"phase": "find"} if is_tempering else old


def _with_legs(old: dict[str, Any], witness_work: float) -> dict[str, Any]:
    """There was one leg, from the prior, and the climbs came after it."""
    phase, rounds = old["phase"], old.get("exploration.log_evidence", np.zeros(0))
    new = {
        "phase": {"temper": "witness", "search": "witness", "explore": "settle"}.get(phase, phase),
        "tempering.work_left": witness_work,
        "history.emphasis": np.zeros(len(old["history.x"])),
        "landmarks.x": old.get("outposts.x", np.zeros((0, 0))),
        "landmarks.log_density": old.get("outposts.height", np.zeros(0)),
        "settling.wants_flow": bool(old.get(f"{_MAPS}.Flow.is_used", False)),
        "settling.log_evidence": rounds,
        "settling.evidence_error": np.zeros(len(rounds)),
        "legs.stages": old["tempering.stage"],
    }
    return old | new


def _with_ramps(old: dict[str, Any]) -> dict[str, Any]:
    """A flow's units were steps from −1 to 1, and its networks had no linear part."""
    prefix = f"{_MAPS}.Flow.couplings."
    if (outer := old.get(f"{prefix}outer")) is None:
        return old
    layers, _, outputs = outer.shape
    new = {
        "slope": np.zeros(layers),
        "outer": np.concatenate([2 * outer, np.zeros((layers, outputs // 2, outputs))], 1),
        "outer_bias": old[f"{prefix}outer_bias"] - outer.sum(1),
    }
    return old | {prefix + name: value for name, value in new.items()}


def _nested(old: dict[str, Any]) -> dict[str, Any]:
    """The state of formats 1 and 2 was one flat record."""
    old = old | {f"{k}.{name}": v for k in ("setting", "tally") for name, v in old[k].items()}
    new = {
        "phase": "search" if old["phase"] == "scout" else old["phase"],
        "ensemble.setting.fewest_steps": 0.0,
    }
    for name, value in old.items():
        prefix, _, rest = name.partition(".")
        if name in _STACKED:
            new |= {f"{_MAPS}.{k}": v for k, v in zip(_STACKED[name], value, strict=True)}
        elif name in _RENAMED or rest:
            new[_RENAMED.get(name) or f"{_PREFIXES[prefix]}.{rest}"] = value
    return new
