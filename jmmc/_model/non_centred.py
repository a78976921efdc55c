"""Normal priors whose place and width depend on other parameters, in their non-centred form.

The chains' coordinates are then standard normal, whatever the other parameters are.
Where the data prefer the centred form, the sampler's `Centring` map goes over to it.
"""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from numpyro import distributions as dist


class NonCentred(dist.Distribution):
    """`loc` + `scale` · z, its exponential, or a walk from `loc` with the steps `scale` · z."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = dist.constraints.real
    pytree_data_fields = "loc", "scale"
    pytree_aux_fields = ("kind",)

    def __init__(
        self, loc: Any, scale: Any, shape: tuple[int, ...], kind: Literal["plain", "log", "walk"]
    ) -> None:
        self.loc, self.scale, self.kind = loc, scale, kind
        super().__init__(shape, validate_args=False)

    def value_of(self, z: Array) -> Array:
        x = self.loc + self.scale * (jnp.cumsum(z, -1) if self.kind == "walk" else z)
        return jnp.exp(x) if self.kind == "log" else x

    def standardised(self, value: Array) -> Array:
        z = ((jnp.log(value) if self.kind == "log" else value) - self.loc) / self.scale
        return jnp.diff(z, prepend=0) if self.kind == "walk" else z

    def log_prob_standardised(self, z: Array) -> Array:
        return jnp.where(self.scale > 0, norm.logpdf(z), -jnp.inf)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        slope = self.scale * value if self.kind == "log" else self.scale
        return norm.logpdf(self.standardised(value)) - jnp.log(slope)

    def icdf(self, q: Any) -> Array:
        """A draw, if each entry of `q` is uniform."""
        return self.value_of(ndtri(q))


def non_centred(law: Any) -> Any:
    """The same law, in that form if it has one."""
    core = law
    while isinstance(core, dist.ExpandedDistribution | dist.Independent):
        core = core.base_dist
    if type(core) not in (dist.Normal, dist.LogNormal):
        return law
    return NonCentred(
        core.loc, core.scale, law.shape(), "log" if type(core) is dist.LogNormal else "plain"
    )
