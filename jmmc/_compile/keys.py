"""Random keys for the chains' inner loop: SplitMix64, by Steele, Lea and Flood (2014).

On a CPU, JAX's own generators are loops of many kernels. They took a quarter of a step's time,
and of the time to compile it. This one is a few operations that fuse with whatever uses them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def _mixed(z: Array) -> Array:
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _state(key: Array) -> Array:
    return key[0].astype(jnp.uint64) | (key[1].astype(jnp.uint64) << 32)


def _key(state: Array) -> Array:
    return (state[..., None] >> (32 * lax.iota(jnp.uint64, 2))).astype(jnp.uint32)


def _stream(key: Array, shape: Any) -> Array:
    counts = lax.iota(jnp.uint64, math.prod(shape)).reshape(shape) + 1
    return _mixed(_state(key) + counts * _STRIDE)


def _fold_in(key: Array, data: Any) -> Array:
    return _key(_mixed(_state(key) ^ _mixed((jnp.uint64(data) + 1) * _STRIDE)))


_SPLITMIX: Any = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _key(_mixed(seed.astype(jnp.uint64) + _STRIDE)),
    split=lambda key, shape: _key(_mixed(_stream(key, shape))),
    random_bits=lambda key, bits, shape: (_stream(key, shape) >> (64 - bits)).astype(f"uint{bits}"),
    fold_in=_fold_in,
    name="splitmix64",
)


def quick_key(seed: Any) -> Array:
    """JAX's usual key where 64-bit integers are off."""
    return jax.random.key(seed, impl=_SPLITMIX if jnp.result_type(int) == np.int64 else None)
