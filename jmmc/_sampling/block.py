"""One compiled block of steps of one chain: the paper's kernel, under its micro–macro mask.

Everything that is tuned is an argument, so tuning compiles nothing.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jmmc import mmc
from jmmc._compile.keys import quick_key
from jmmc._compile.xla.hints import unset
from jmmc._sampling.moves.base import Extras, Opening, over_components
from jmmc._sampling.moves.crank_nicolson import PreconditionedCrankNicolson
from jmmc._sampling.moves.hamiltonian import Hamiltonian, Note
from jmmc._sampling.moves.independent import Independent, locate
from jmmc._sampling.proposal import Geometry
from jmmc._sampling.proposal.mixture import Mixture
from jmmc._sampling.target import Function, Terms

RECORDS = 25  # the most that one block keeps
# A log weight this far above the typical one is a surprise: κ does not cover that place.
# Importance weights are cut there.
SURPRISE = 4.0
_LONGEST_JUMP = 4.0  # squared, in sds, so that one leap out of a tail does not decide the tuning


class Chain(NamedTuple):
    x: Any
    scale: Any
    number: Any


class Shared(NamedTuple):
    """The defaults take no step, and only evaluate the target."""

    geometry: Geometry
    data: Any = ()
    seed: Any = np.uint32(0)
    first_step: Any = np.int32(0)  # keys follow the step's number, so blocks may be cut anywhere
    records: Any = np.int32(0)
    thin: Any = np.int32(1)
    beta: Any = 1.0
    zeta: Any = 1.0
    log_evidence: Any = 0.0  # a guess, to keep the importance weights in range
    usual_log_weight: Any = np.inf  # beyond which micro steps shorten
    reference: Mixture | None = None  # that takes the prior's place at β = 0, if it has any weight
    leap: Any = 1.0
    usual_leaps: Any = 1.0
    every: Any = np.int32(0)  # so many steps, one is the Hamiltonian move's
    keeps_values: Any = False  # the parameters on their own scales, in place of the positions


class Tally(NamedTuple):
    """Sums over a chain's steps."""

    micro_tries: Any
    micro_jump: Any
    walk_tries: Any  # the micro moves whose length is tuned
    walk_accepted: Any
    macro_tries: Any
    macro_accepted: Any
    macro_jump: Any
    accepted: Any
    failed: Any
    weight: Any  # the macro proposals are an importance sample, which gives the evidence
    weight_squared: Any
    leap_tries: Any
    leap_accepted: Any
    leap_jump: Any
    gradients: Any

    def summed(self) -> "Tally":
        return Tally(*(float(count.sum()) for count in self))

    @property
    def tries(self) -> Any:
        return self.micro_tries + self.macro_tries + self.leap_tries

    @property
    def macro_rate(self) -> float:
        return float(self.macro_accepted / max(self.macro_tries, 1))


class Path(NamedTuple):
    """Of each chain, from its starting point on."""

    x: Any  # or the values
    terms: Terms
    log_weight: Any  # of the target over κ


def block(
    function: Function, smooth: Function | None, n_values: int
) -> Callable[[Chain, Shared], Any]:
    """The result holds the rows of a `Path`, the last position, and the entries of a `Tally`.

    `smooth` is the same function, for the gradient move to differentiate.
    """

    def run(chain: Chain, shared: Shared) -> tuple[Array, Array, Array]:
        d, dtype = len(chain.x), chain.x.dtype
        width, geometry = max(d, n_values), shared.geometry
        coordinates, mixture = geometry.coordinates, geometry.mixture

        def target(is_first: Array, y: Array) -> tuple[Array, Extras]:
            x, jacobian = coordinates.pulled_back(y)
            x += lax.stop_gradient(jnp.where(is_first, chain.x - x, 0))  # undo the rounding
            # As one call, for which `vmap_last` chooses a layout apart from the moves'.
            terms, values = jax.jit(lambda *args: function(*args))(x, shared.data)
            terms = _bridged(terms, shared.reference, x)
            log_density = terms.base + shared.beta * terms.likelihood - jacobian
            shares, log_mixture, distances = locate(mixture, lax.stop_gradient(y))
            log_weight = log_density - log_mixture
            extras = Extras(x, jacobian, terms, values, shares, log_mixture, log_weight, distances)
            return log_density, extras

        def density(y: Array) -> Array:
            assert smooth
            x, jacobian = coordinates.pulled_back(y)
            terms = _bridged(smooth(x, shared.data)[0], shared.reference, x, first_alone=True)
            return terms.base + shared.beta * terms.likelihood - jacobian

        # Without macro moves, the mixture is not trusted as a density.
        local: mmc.Proposal = PreconditionedCrankNicolson(
            chain.scale, shared.zeta < 1, shared.usual_log_weight
        )
        for move in geometry.moves:
            local = mmc.MicroMacro(local, move, 1 - move.share)
        mask = mmc.MicroMacro(local, Independent(d), shared.zeta)
        key = jax.random.fold_in(quick_key(shared.seed), chain.number)

        def step(i: Array, carry: Any) -> Any:
            before, path, tally = carry
            proposal = mask
            if smooth:  # all chains take their turn at once, so that none waits for another's
                turn, since = jnp.divmod(shared.first_step + i, jnp.maximum(shared.every, 1))
                is_turn = (since == 0) & (shared.every > 0) & (i > 0)
                slope = jax.value_and_grad(density)
                leaps = Hamiltonian(slope, shared.leap, is_turn, turn, shared.usual_leaps)
                proposal = mmc.MicroMacro(leaps, mask, is_turn)
            kernel = mmc.Kernel(functools.partial(target, i == 0), Opening(proposal, i == 0))
            step_key = jax.random.fold_in(key, shared.first_step + i)
            state, info = kernel.step(step_key, mmc.State(before, geometry, i))
            point = state.point
            terms = jax.tree.map(  # keep a failure at the start, though it is not accepted
                lambda a, b: jnp.where(i == 0, a, b), info.proposed.extras.terms, point.extras.terms
            )
            x, values = (_padded(v, width) for v in (point.extras.x, point.extras.values))
            levels = jnp.stack([*terms, point.extras.log_weight])
            row = jnp.concatenate([jnp.where(shared.keeps_values, values, x), levels])
            path = lax.dynamic_update_index_in_dim(path, row, -(-i // shared.thin), 0)
            tally += jnp.where(i > 0, jnp.stack(_counts(before, info, shared, bool(smooth))), 0)
            return point, path, tally

        nowhere = jnp.full((), -jnp.inf, dtype)
        shares = jnp.ones_like(mixture.df)
        zero, values = jnp.zeros((), dtype), jnp.zeros(n_values, dtype)
        terms = Terms(nowhere, nowhere)
        extras = Extras(chain.x, zero, terms, values, shares, nowhere, nowhere, shares)
        y = coordinates.forward(chain.x)
        start = mmc.Point(y, nowhere, None, extras)
        empty = unset(jnp.zeros((RECORDS + 1, width + 3), dtype))
        zeros = jnp.zeros(len(Tally._fields), dtype)
        steps = shared.records * shared.thin + 1
        last, path, tally = lax.fori_loop(jnp.int32(0), steps, step, (start, empty, zeros))
        return path, last.extras.x, tally

    return run


def _bridged(terms: Terms, reference: Mixture | None, x: Array, first_alone: bool = False) -> Terms:
    """The terms of the path from the reference to the posterior, if the reference is in use.

    A gradient need not be exact, and sees only the reference's heaviest component.
    """
    if reference is None:
        return terms
    parts = jax.tree.map(jnp.asarray, reference)

    def log_part(k: Any) -> Array:
        distance = ((parts.inverse[k] @ (x - parts.mean[k])) ** 2).sum()
        fall = (parts.df[k] + len(x)) / 2 * jnp.log1p(distance / parts.df[k])
        return parts.log_height[k] - fall

    def add(k: Array, total: Array) -> Array:
        return jnp.logaddexp(total, log_part(k))

    nothing = jnp.full((), -jnp.inf, x.dtype)
    log_reference = log_part(0) if first_alone else over_components(parts, add, nothing)
    base = jnp.where(is_used := jnp.isfinite(parts.log_weight[0]), log_reference, terms.base)
    return Terms(base, jnp.where(is_used, terms.base - base, 0) + terms.likelihood)


def _padded(vector: Array, size: int) -> Array:
    return vector if len(vector) == size else jnp.append(vector, jnp.zeros(size - len(vector)))


def _counts(before: mmc.Point, info: mmc.Info, shared: Shared, may_leap: bool) -> Tally:
    proposed, dtype = info.proposed, before.x.dtype
    is_leap, leaps, note = info.note if may_leap else (False, Note(0, 0), info.note)
    leap = jnp.asarray(is_leap, dtype)
    micro, macro = (1 - leap) * note[0], (1 - leap) * ~note[0]
    squared = (((proposed.x - before.x) / shared.geometry.spread) ** 2).mean()
    jump = info.probability * jnp.fmin(squared, _LONGEST_JUMP)
    log_weight = jnp.minimum(proposed.extras.log_weight - shared.log_evidence, SURPRISE)
    weight = jnp.where((macro == 0) | jnp.isnan(log_weight), 0, jnp.exp(log_weight))
    terms = proposed.extras.terms
    failed = jnp.isnan(terms.likelihood) & jnp.isfinite(terms.base)
    walk = micro
    for _ in shared.geometry.moves:
        note = note[1]
        walk *= note[0]
    return Tally(
        micro_tries=micro,
        micro_jump=micro * jump,
        walk_tries=walk,
        walk_accepted=walk * info.probability,
        macro_tries=macro,
        macro_accepted=macro * info.probability,
        macro_jump=macro * jump,
        accepted=info.probability,
        failed=failed.astype(dtype),
        weight=weight,
        weight_squared=weight**2,
        leap_tries=leap,
        leap_accepted=leap * info.probability,
        leap_jump=leap * jump,
        gradients=leap * leaps.gradients,
    )
