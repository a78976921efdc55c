"""A normalising flow of affine couplings (Dinh and others, 2017), for when solves are costly.

It learns from the points, and also from the log density at each, which its own should match up to
a constant. That tells it far more than a few hundred chains' positions alone can.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jmmc._compile.devices import thread_pool
from jmmc._compile.xla.program import Program
from jmmc._sampling.proposal import mixture
from jmmc._sampling.proposal.coordinates import Sample

MOST_POINTS = 49_152
_LAYERS, _HIDDEN = 8, 48
_DF = 32.0  # of the Student t that it maps the points to
_BATCH, _RATE, _DECAY = 128, 0.007, 0.1
_STEPS, _STEPS_EACH = (1200, 2500), 100  # the second for each dimension, in further training
_PASSES = 10  # over the points
_MOST_WORK = 60_000  # steps times dimensions
_MATCHING = 0.7  # the weight of the log densities' misfit, beside that of the points' likelihood


class Couplings(NamedTuple):
    """Each shifts and scales the coordinates outside its `mask`, by a network of those inside."""

    mask: Any  # every field has a leading axis of layers
    slope: Any  # 1; or 0 from an old checkpoint, whose networks are made of steps
    inner: Any
    inner_bias: Any
    outer: Any
    outer_bias: Any

    def shift_and_log_scale(self, z: Any) -> tuple[Any, Any]:
        seen, d = z * self.mask, z.shape[-1]
        hidden = seen @ self.inner + self.inner_bias
        # Ramps, as ridges between the logarithms of rates are straight but for their corners.
        ramps = (self.slope * (hidden - 1) + 1) * (1 + _saturated(hidden)) / 2
        both = z.__array_namespace__().concat([ramps, seen], axis=-1) @ self.outer + self.outer_bias
        return (1 - self.mask) * both[..., :d], (1 - self.mask) * 2 * _saturated(both[..., d:] / 2)


class Flow(NamedTuple):
    """Without layers it is the identity, and compiles to nothing."""

    centre: Any
    root: Any
    inverse_root: Any
    log_volume: Any
    couplings: Couplings
    is_used: Any

    @classmethod
    def identity(cls, d: int, layers: int = 0) -> "Flow":
        shapes = (d,), (), (d, _HIDDEN), (_HIDDEN,), (_HIDDEN + d, 2 * d), (2 * d,)
        zeros = Couplings(*(np.zeros((layers, *shape)) for shape in shapes))
        return cls(np.zeros(d), np.eye(d), np.eye(d), np.zeros(()), zeros, np.array(False))

    @classmethod
    def candidates(cls, sample: Sample) -> list["Flow"]:
        """Training takes seconds, so it happens only on request."""
        return [trained(sample) if sample.wants_flow else cls.identity(sample.raw.shape[1])]

    def padded(self) -> "Flow":
        """With the shapes of a trained one, so that one compiled program serves."""
        return self if self.is_used else Flow.identity(len(self.centre), _LAYERS)

    def forward(self, x: Any) -> Any:
        return self._if_used(lambda: _pushed(self.couplings, self._whitened(x))[0], x)

    def inverse(self, y: Any) -> Any:
        return self.pulled_back(y)[0]

    def pulled_back(self, y: Any) -> tuple[Any, Any]:
        xp = y.__array_namespace__()
        start = y, xp.zeros_like(y[..., 0])

        def undo(carry: Any, layer: Couplings) -> Any:
            shift, log_scale = layer.shift_and_log_scale(carry[0])
            return carry[0] * xp.exp(log_scale) + shift, carry[1] - log_scale.sum(-1)

        def undone() -> tuple[Any, Any]:
            z, log_jacobian = _through(undo, start, self.couplings, reverse=True)
            return z @ self.root.T + self.centre, log_jacobian - self.log_volume

        return self._if_used(undone, start)

    def log_jacobian(self, x: Any, y: Any = None) -> Any:
        zero = x.__array_namespace__().zeros_like(x[..., 0])
        return self._if_used(
            lambda: _pushed(self.couplings, self._whitened(x))[1] - self.log_volume, zero
        )

    def _whitened(self, x: Any) -> Any:
        return (x - self.centre) @ self.inverse_root.T

    def _if_used(self, function: Any, otherwise: Any) -> Any:
        if not len(self.couplings.mask):
            return otherwise
        if isinstance(jax.tree.leaves(otherwise)[0], np.ndarray):
            return function() if self.is_used else otherwise
        return lax.cond(self.is_used, function, lambda: otherwise)


def _saturated(x: Any) -> Any:
    return x / (1 + x * x) ** 0.5 if isinstance(x, np.ndarray) else x * lax.rsqrt(1 + x * x)


def _through(
    step: Any, start: Any, couplings: Couplings, reverse: bool = False, unroll: bool = False
) -> Any:
    if unroll or isinstance(jax.tree.leaves(start)[0], np.ndarray):
        layers = [Couplings(*parts) for parts in zip(*couplings, strict=True)]
        return functools.reduce(step, layers[::-1] if reverse else layers, start)
    return lax.scan(lambda z, layer: (step(z, layer), None), start, couplings, reverse=reverse)[0]


def _pushed(couplings: Couplings, z: Any, unroll: bool = False) -> tuple[Any, Any]:
    """Also returns the log Jacobian."""
    xp = z.__array_namespace__()

    def step(carry: Any, layer: Couplings) -> Any:
        shift, log_scale = layer.shift_and_log_scale(carry[0])
        return (carry[0] - shift) * xp.exp(-log_scale), carry[1] - log_scale.sum(-1)

    return _through(step, (z, xp.zeros_like(z[..., 0])), couplings, unroll=unroll)


def _untrained(points: np.ndarray, rng: np.random.Generator) -> Flow:
    d, whole = points.shape[1], mixture.single(points)
    halves = [rng.permutation(d) < d // 2 for _ in range(_LAYERS // 2)]
    zeros = Flow.identity(d, _LAYERS).couplings
    couplings = zeros._replace(
        mask=np.array([mask for half in halves for mask in (half, ~half)], float),
        slope=np.ones(_LAYERS),
        inner=rng.normal(0, (2 / d) ** 0.5, zeros.inner.shape),
        inner_bias=rng.normal(0, 0.5, zeros.inner_bias.shape),
    )
    log_volume = np.asarray(np.log(np.diag(whole.root[0])).sum())
    frame = whole.mean[0], whole.root[0], whole.inverse[0], log_volume
    return Flow(*frame, couplings, np.array(True))


def trained(sample: Sample, flow: Flow | None = None) -> Flow:
    """From the start, or further."""
    points, levels = sample.points[:MOST_POINTS], sample.log_density_here[:MOST_POINTS]
    (n, d), rng = points.shape, np.random.default_rng(len(points))
    most_steps = _STEPS_EACH * d if flow else _STEPS[1]
    flow = flow or _untrained(points, rng)
    rows, first = np.arange(MOST_POINTS) % n, flow.couplings  # one shape, so one program
    data = flow._whitened(points)[rows], (levels - np.median(levels))[rows]
    picks = rng.integers(n, size=(_STEPS[1], _BATCH), dtype=np.int32)
    steps = np.int32(
        np.clip(min(_PASSES * n / _BATCH, _MOST_WORK / d), _STEPS[0], np.clip(most_steps, *_STEPS))
    )
    arguments = *_in_single_precision((first, data)), picks, steps
    with jax.enable_x64(False):
        found = jax.tree.map(
            lambda x: np.asarray(x, float), _TRAINER.compiled(*arguments)(*arguments)
        )
    return flow._replace(couplings=found) if all(np.isfinite(x).all() for x in found) else flow


def prepare_training(d: int) -> None:
    """Start to compile it, and return at once."""
    data = np.zeros((MOST_POINTS, d)), np.zeros(MOST_POINTS)
    weights_and_data = _in_single_precision((Flow.identity(d, _LAYERS).couplings, data))
    picks = np.zeros((_STEPS[1], _BATCH), np.int32)
    with jax.enable_x64(False):
        _TRAINER.start(thread_pool(), *weights_and_data, picks, np.int32(0))


def _in_single_precision(tree: Any) -> Any:
    return jax.tree.map(lambda x: x.astype(np.float32), tree)


def _train(first: Couplings, data: Any, picks: Any, steps: Any) -> Couplings:
    import optax  # it takes a while to import, and most fits do without

    def loss(weights: Any, rows: Any) -> Any:
        z, log_jacobian = _pushed(Couplings(*first[:2], *weights), data[0][rows], unroll=True)
        own = log_jacobian - (_DF + z.shape[1]) / 2 * jnp.log1p((z * z).sum(1) / _DF)
        misfit = data[1][rows] - own
        # Huber's loss, so that a few points where the flow is far off do not rule.
        return _MATCHING * 4 * jnp.sqrt(4 + (misfit - misfit.mean()) ** 2).mean() - own.mean()

    adam = optax.adamw(lambda i: _RATE * jnp.cos(jnp.pi / 2 * i / steps) ** 2, weight_decay=_DECAY)
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), adam)

    def step(i: Any, carry: Any) -> Any:
        weights, moments = carry
        change, moments = optimiser.update(jax.grad(loss)(weights, picks[i]), moments, weights)
        return optax.apply_updates(weights, change), moments

    weights = tuple(first[2:])
    weights = lax.fori_loop(0, steps, step, (weights, optimiser.init(weights)))[0]
    return Couplings(*first[:2], *weights)


_TRAINER = Program(_train, "light", None)
