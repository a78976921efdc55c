"""Call the user's functions so that a mistake in one becomes a clear message."""

import traceback
from collections.abc import Callable, Iterable
from typing import Any

import jax

from jmmc._compile.constants import copied_constants
from jmmc._errors import InputError, listed, suggestion


class _UnknownParameter(KeyError):
    pass


class MissingParameter(InputError):
    """A function has looked up `name`, which it was not given."""

    name: str


@jax.tree_util.register_pytree_node_class
class Parameters(dict[str, Any]):
    """A dict whose failed look-ups can be told from those of the state."""

    def __missing__(self, name: str) -> Any:
        raise _UnknownParameter(name, list(self))

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Iterable[Any]) -> "Parameters":
        return cls(zip(names, values, strict=True))


def call(role: str, function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, whose last argument is the parameters."""
    try:
        with copied_constants():
            return function(*args[:-1], Parameters(args[-1]))
    except InputError:
        raise
    except _UnknownParameter as error:
        name, known = error.args
        missing = MissingParameter(
            f"{role} uses the parameter {name!r}, which has no prior; there are {listed(known)}."
            f"{suggestion(name, known)} Add it to priors, or to inputs if it is a data column."
        )
        missing.name = name
        raise missing from None
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        outside = "wrap it in jmmc.black_box" if role.startswith("log_") else None
        outside = outside or "pass a SciPy likelihood to jmmc.sample through jmmc.black_box"
        raise InputError(
            f"{role}{where(error)} cannot be traced by JAX ({type(error).__name__}). Use jax.numpy "
            f"for numpy and math, and jnp.where for if; or {outside}."
        ) from error
    except Exception as error:
        hint = " If it is not JAX code, wrap it in jmmc.black_box." if "log_" in role else ""
        raise InputError(
            f"{role}{where(error)} raised {type(error).__name__}: {error}. Correct it there.{hint}"
        ) from error


def where(error: BaseException) -> str:
    """The deepest place in the traceback that is neither a library's nor ours."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not any(part in frame.filename for part in ("-packages", "jmmc/_", "jmmc\\_", "<frozen"))
    ]
    return f" ({frames[-1].filename}, line {frames[-1].lineno})" if frames else ""
