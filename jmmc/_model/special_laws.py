"""Laws of columns that hold no measurement with noise: a time to an event, and a bare factor."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist


class Hazard(dist.Distribution):
    """A time to an event. The column is 1 at an event, and 0 at the end of follow-up.

    `rate` is the hazard at the row's time, and `cumulative` its integral up to then, which is
    often a state. For repeated events, make that state an accumulator.
    `predict` draws whether the event has happened by each row's time.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = dist.constraints.integer_interval(0, 1)
    pytree_data_fields = "rate", "cumulative"

    def __init__(self, rate: Any, cumulative: Any) -> None:
        self.rate, self.cumulative = jnp.broadcast_arrays(rate, cumulative)
        super().__init__(jnp.shape(self.rate), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        """A density of the time at an event, and a probability otherwise."""
        return jnp.log(jnp.where(value > 0, self.rate, 1)) - self.cumulative

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        """Whether the event has happened."""
        waited = jax.random.exponential(key, sample_shape + self.batch_shape)
        return (waited < self.cumulative).astype(int)


class Factor(dist.Distribution):
    """NumPyro's Unit, with the shape of one value. It has no value to draw."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = dist.constraints.real
    pytree_data_fields = ("log_factor",)

    def __init__(self, log_factor: Any) -> None:
        self.log_factor = jnp.asarray(log_factor, float)
        super().__init__(self.log_factor.shape, validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.log_factor

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return jnp.full(sample_shape + self.batch_shape, jnp.nan)


def as_column_law(law: Any) -> Any:
    return Factor(law.log_factor) if isinstance(law, dist.Unit) else law
