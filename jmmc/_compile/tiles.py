"""Map over many members of unequal size, in tiles of similar ones that fill the lanes.

Under jmmc's own compiler the chains fill them, and share a member's data, so a tile has one member.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmmc._compile.devices import is_native
from jmmc._compile.xla.hints import map_rows
from jmmc._compile.xla.lanes import vmap_last

_CPU_TILE = 16
_MOST_GROUPS = 3  # each is compiled apart
_SAVING = 0.6  # of the work, that a further group must bring it under


class Tiles(NamedTuple):
    members: tuple[Any, ...]  # for each group, indices of the shape (tiles, lanes)
    data: tuple[Any, ...]  # for each group, a pytree with those leading axes
    places: Any  # where each member stands in the groups, laid end to end


def tiled(sizes: np.ndarray, likeness: np.ndarray, data_of: Callable[[np.ndarray], Any]) -> Tiles:
    """A group's data are padded to its largest size. Within it, tiles follow `likeness`."""
    groups = [np.argsort(sizes, kind="stable")]
    while len(groups) < _MOST_GROUPS:
        cuts = [
            [*groups[:i], group[:k], group[k:], *groups[i + 1 :]]
            for i, group in enumerate(groups)
            for k in np.flatnonzero(np.diff(sizes[group])) + 1
        ]
        best = min(cuts, key=lambda cut: _work(sizes, cut), default=groups)
        if _work(sizes, best) >= _SAVING * _work(sizes, groups):
            break
        groups = best
    members = tuple(
        _laid_out(group[np.argsort(likeness[group], kind="stable")]) for group in groups
    )
    places = np.unique(np.concatenate([m.ravel() for m in members]), return_index=True)[1]
    return Tiles(members, tuple(map(data_of, members)), places)


def _work(sizes: np.ndarray, groups: list[np.ndarray]) -> float:
    return float(sum(sizes[group].max() * _laid_out(group).size for group in groups))


def _laid_out(members: np.ndarray) -> np.ndarray:
    """The last tile is filled with copies of the last member."""
    n = len(members)
    lanes = n if jax.default_backend() != "cpu" else min(_CPU_TILE, 2 ** (n - 1).bit_length())
    lanes = 1 if is_native() else lanes
    return members[np.minimum(np.arange(-(-n // lanes) * lanes), n - 1)].reshape(-1, lanes)


def map_tiles(function: Callable[[Any, Any], Any], tiles: Tiles, each: Any) -> Any:
    """`function(a member's part of each, its data)`, with results in the members' order."""
    vmap = vmap_last if jax.default_backend() == "cpu" else map_rows

    def of_group(members: Any, data: Any) -> Any:
        own = jax.tree.map(lambda x: _taken(x, members), each)
        if members.shape[1] == 1:
            return lax.map(
                lambda both: function(*both), jax.tree.map(lambda x: x[:, 0], (own, data))
            )
        results = lax.map(vmap(lambda both: function(*both)), (own, data))
        return jax.tree.map(lambda y: y.reshape(members.size, *y.shape[2:]), results)

    groups = map(of_group, tiles.members, tiles.data)
    return jax.tree.map(lambda *parts: _taken(jnp.concatenate(parts), tiles.places), *groups)


def _taken(x: Any, indices: Any) -> Any:
    return jnp.asarray(x).at[indices].get(mode="promise_in_bounds")
