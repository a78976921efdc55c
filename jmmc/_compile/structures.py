"""The structure of a program's results as JSON, so that a stored program needs no pickle."""

import importlib
from typing import Any

import jax

_BUILT_IN = {"list": list, "tuple": tuple}


class _Foreign(Exception):
    """The structure holds a class that is not jmmc's, and may be another in the next process."""


def described(structure: Any) -> Any:
    """None, unless it consists of lists, tuples, dicts by text, and jmmc's named tuples."""
    try:
        return _described(jax.tree.unflatten(structure, [0] * structure.num_leaves))
    except (_Foreign, TypeError, ValueError, AttributeError):  # a class may refuse such leaves
        return None


def _described(tree: Any) -> Any:
    kind = type(tree)
    if kind is int or tree is None:
        return ["leaf" if kind is int else "none", []]
    if kind is dict and all(isinstance(key, str) for key in tree):
        return ["dict", {key: _described(value) for key, value in tree.items()}]
    is_own = kind.__module__.startswith("jmmc.") and hasattr(kind, "_fields")
    if not (is_own or kind in _BUILT_IN.values()):
        raise _Foreign
    name = f"{kind.__module__}:{kind.__name__}" if is_own else kind.__name__
    return [name, list(map(_described, tree))]


def structure_of(description: Any) -> Any:
    return jax.tree.structure(_built(*description))


def _built(name: str, parts: Any) -> Any:
    if name in ("leaf", "none"):
        return 0 if name == "leaf" else None
    if name == "dict":
        return {key: _built(*part) for key, part in parts.items()}
    children = [_built(*part) for part in parts]
    if name in _BUILT_IN:
        return _BUILT_IN[name](children)
    module, kind = name.split(":")
    return getattr(importlib.import_module(module), kind)(*children)
