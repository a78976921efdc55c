"""The answer's form, prior × exp(ψ), where ψ is a small network; and its fit.

Free weights on the draws would also fit each draw's own noise and, in a chaotic system, its
rounding errors. Fresh outputs would then not match. A smooth ψ cannot do that.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jmmc._match.distance import Reference, distance

_WIDTH = 24
_ITERATIONS = 45
_DECAY = 2e-3  # on the first layer, so that an input without effect is let go


class Tilt(NamedTuple):
    centre: Any
    gain: Any  # 1 / the inputs' spread; 0 for one that changes no output
    first: Any
    first_bias: Any
    second: Any
    second_bias: Any
    last: Any

    def __call__(self, u: Any, xp: Any = jnp) -> Any:
        hidden = xp.tanh(
            ((u - self.centre) * self.gain).astype(self.last.dtype) @ self.first + self.first_bias
        )
        return xp.tanh(hidden @ self.second + self.second_bias) @ self.last

    def recentred(self, centre: np.ndarray, spread: np.ndarray, active: np.ndarray) -> "Tilt":
        """The same function, with its inputs standardised for a narrower population."""
        bias = self.first_bias + ((centre - self.centre) * self.gain) @ self.first
        first = (spread * self.gain)[:, None] * self.first
        moved = self._replace(first=first.astype(np.float32), first_bias=bias.astype(np.float32))
        return moved._replace(centre=centre, gain=active / spread)


def flat(rng: np.random.Generator, centre: np.ndarray, gain: np.ndarray) -> Tilt:
    layers = [
        rng.normal(0, 0.6 / len(centre) ** 0.5, (len(centre), _WIDTH)),
        rng.normal(0, 0.7, _WIDTH),
        rng.normal(0, 1.2 / _WIDTH**0.5, (_WIDTH, _WIDTH)),
        rng.normal(0, 0.3, _WIDTH),
        np.zeros(_WIDTH),
    ]
    return Tilt(centre, gain, *(layer.astype(np.float32) for layer in layers))


def improve(
    layers: Any, u: Array, log_base: Array, cells: Array, reference: Reference, strength: Array
) -> Any:
    """Minimise strength × distance + the relative entropy to the prior, on weighted draws.

    `log_base` would weight the draws `u` to the prior. This runs in single precision, so the
    draws come standardised, and `layers` are the tilt's own from `first` on.
    """

    def loss(layers: Any) -> Array:
        psi = Tilt(0, 1, *layers)(u)
        log_weights = jax.nn.log_softmax(psi + log_base)
        weights = jnp.exp(log_weights)
        entropy = weights @ (log_weights - log_base)
        # Where few draws carry the weight, their distance says little: stay where they are many.
        caution = 2e-3 * len(u) * weights @ weights
        fit = strength * distance(reference, cells, weights)
        return fit + entropy + caution + _DECAY * jnp.sqrt((layers[0] ** 2).sum(1) + 1e-4).sum()

    import optax  # it takes a while to import, and a fit does without

    search = optax.scale_by_backtracking_linesearch(12, decrease_factor=0.4, increase_factor=4)
    optimiser = optax.lbfgs(linesearch=search)

    def step(_: Array, carry: Any) -> Any:
        layers, state = carry
        value, grad = jax.value_and_grad(loss)(layers)
        updates, state = optimiser.update(
            grad, state, layers, value=value, grad=grad, value_fn=loss
        )
        # optax steps even when its search has failed. Stay, and forget the curvature that misled.
        has_fallen = optax.tree_utils.tree_get(state, "value") < value
        moved, afresh = (optax.apply_updates(layers, updates), state), optimiser.init(layers)
        return jax.tree.map(lambda a, b: jnp.where(has_fallen, a, b), moved, (layers, afresh))

    return jax.lax.fori_loop(0, _ITERATIONS, step, (layers, optimiser.init(layers)))[0]
