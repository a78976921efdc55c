"""Noise whose standardised residuals follow an Ornstein–Uhlenbeck process in time.

That process is Markov, so each value needs only its neighbours, at any spacing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm
from numpyro import distributions as dist

from jmmc._errors import InputError


class Autocorrelated(dist.Distribution):
    """A Normal or LogNormal `law`, whose residuals are correlated within an experiment.

    In units of the noise, two that lie Δt apart have the correlation exp(−Δt / `time_scale`).
    On its own, each value has the given law.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = "law", "time_scale"

    def __init__(self, law: Any, time_scale: Any) -> None:
        if type(law) not in (dist.Normal, dist.LogNormal):
            raise InputError(
                f"Autocorrelated was given a {type(law).__name__}; give a dist.Normal or a "
                "dist.LogNormal."
            )
        is_number = isinstance(time_scale, int | float)
        if jnp.shape(time_scale) != () or (is_number and not time_scale > 0):
            raise InputError(
                f"Autocorrelated's time_scale is {time_scale}; give a positive number."
            )
        self.law, self.time_scale = law, time_scale
        super().__init__(law.batch_shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self.law.support

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self.law.log_prob(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.law.sample(key, sample_shape)


def value_at(noise: Autocorrelated, residual: Array) -> Array:
    x = noise.law.loc + noise.law.scale * residual
    return jnp.exp(x) if isinstance(noise.law, dist.LogNormal) else x


def marginal(law: Any) -> Any:
    return law.law if isinstance(law, Autocorrelated) else law


class Series(NamedTuple):
    """One column's residuals, at sorted times."""

    times: Array
    residuals: Array
    time_scales: Array
    is_seen: Array

    def innovations(self) -> tuple[Array, Array]:
        """The residuals given those before, and what that adds to each log likelihood."""
        before, rho, variance = self._before()
        found = (self.residuals - rho * before) * lax.rsqrt(variance)
        gain = (self.residuals**2 - found**2 - jnp.log(variance)) / 2
        return jnp.where(self.is_seen, found, 0), jnp.where(self.is_seen, gain, 0)

    def gains_from_all_others(self) -> Array:
        """What the other values add to each one's log likelihood, for leaving one out."""
        before, rho, variance = self._before()
        none = tuple(jnp.full((), x, rho.dtype) for x in (0, 0, 1))
        rows = self.is_seen, (self.residuals, rho, variance)
        after, later, spread = lax.scan(_last_seen, none, rows, reverse=True)[1]
        precision = 1 / variance + later**2 / spread
        mean = (rho * before / variance + later * after / spread) / precision
        found = norm.logpdf(self.residuals, mean, precision**-0.5) - norm.logpdf(self.residuals)
        return jnp.where(self.is_seen, found, 0)

    def correlated(self) -> Array:
        """From independent residuals to correlated ones. Those not seen stay as they are."""

        def step(before: Array, row: Any) -> tuple[Array, Array]:
            own, is_seen, rho, variance = row
            found = jnp.where(is_seen, rho * before + jnp.sqrt(variance) * own, own)
            return jnp.where(is_seen, found, before), found

        rows = self.residuals, self.is_seen, *self._before()[1:]
        return lax.scan(step, jnp.zeros((), self.residuals.dtype), rows)[1]

    def _before(self) -> tuple[Array, Array, Array]:
        """The last residual that was seen, its correlation with this one, and 1 − its square."""
        nothing = jnp.zeros((), self.residuals.dtype)
        rows = self.is_seen, (self.times, self.residuals)
        time, before = lax.scan(_last_seen, (nothing - jnp.inf, nothing), rows)[1]
        is_linked = self.is_seen & jnp.isfinite(time) & jnp.isfinite(self.times)
        scales = jnp.where(self.time_scales > 0, self.time_scales, jnp.nan)
        lag = jnp.where(is_linked, self.times - time, 1) / jnp.where(is_linked, scales, 1)
        fall = jnp.where(is_linked, -jnp.expm1(-lag), 1)
        return before, 1 - fall, fall * (2 - fall)


def _last_seen(last: Any, row: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(row[0], a, b), row[1], last), last
