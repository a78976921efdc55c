"""What a released main offered still takes the same calls.

Run as a script, this prints the installed jmmc's interface, to be kept in tests/stored.
"""

import inspect
import json
import re
from pathlib import Path

import pytest

import jmmc
from jmmc._cli.arguments import parser


def parameters(value):
    try:
        found = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [
            p.name,
            p.kind.name,
            None if p.default is p.empty else re.sub(" at 0x.*", "", repr(p.default)),
        ]
        for p in found
    ]


def interface():
    """Each public name or flag → its parameters: the name, the kind and the default."""
    found = {}
    for module in (jmmc, jmmc.mmc, jmmc.kinetic, jmmc.paper):
        for name in module.__all__:
            value = getattr(module, name)
            members = {"": value}
            for owner in value.__mro__[::-1] if inspect.isclass(value) else ():
                if owner.__module__.startswith("jmmc"):
                    members |= {f".{k}": getattr(value, k) for k in vars(owner) if k[0] != "_"}
            found |= {f"{module.__name__}.{name}{k}": parameters(v) for k, v in members.items()}
    for command, sub in parser()._subparsers._group_actions[0].choices.items():
        for action in sub._actions:
            for flag in action.option_strings or [action.dest]:
                found[f"jmmc {command} {flag}"] = [
                    [action.dest, str(action.nargs), repr(action.default)]
                ]
    del found["jmmc.Result"]  # only jmmc makes one
    return found


def breaks(then, now):
    for name, old in then.items():
        new = now.get(name)
        if new is None:
            yield name
            continue
        ordered = [p for p in old if p[1].startswith("POSITIONAL")]
        required = [p for p in new if p not in old and p[2] is None and "VAR" not in p[1]]
        if new[: len(ordered)] != ordered or required or any(p not in new for p in old):
            yield name


@pytest.mark.parametrize("path", sorted(Path(__file__).parent.glob("stored/interface-*.json")))
def test_the_released_interface_is_kept(path):
    then, now = json.loads(path.read_text()), interface()
    assert not list(breaks(then, now))
    now["jmmc.fit"] = [p for p in now["jmmc.fit"] if p[0] != "by"]
    now["jmmc.sample"] = now["jmmc.sample"][::-1]
    del now["jmmc fit --effort"]
    assert set(breaks(then, now)) == {"jmmc.fit", "jmmc.sample", "jmmc fit --effort"}


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in interface().items())
    print("{", ",\n".join(lines), "}", sep="\n")
