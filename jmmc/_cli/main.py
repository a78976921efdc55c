"""The entry point: parse, set up the process, run one command, and give the exit status."""

import contextlib
import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from jmmc._cli.arguments import parser
from jmmc._errors import InputError, seed_number
from jmmc._files import cache_folder, check_writable


def run() -> NoReturn:
    # Importing and tracing make millions of objects that all stay alive; looking through them
    # for garbage, again and again and once more at exit, would take seconds.
    gc.set_threshold(2_000_000)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a letter of the user's names
        sys.stdout.reconfigure(errors="backslashreplace")
    status = main()
    gc.freeze()
    sys.exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    options = vars(parser().parse_args(argv))
    name = options.pop("command")
    try:
        seed_number(options["seed"])
        check_writable(options["out"])
        _configure_jax(options.pop("cache"))
        if name in ("paper", "kinetic"):
            from jmmc._cli import studies

            return int(getattr(studies, name)(**options))
        from jmmc._cli import inference

        return int(getattr(inference, name)(**options))
    except InputError as error:
        print(f"jmmc: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        kept = options.get("checkpoint")
        remedy = "The same command resumes it." if kept else "Earlier results are untouched."
        print(f"jmmc: interrupted. {remedy}", file=sys.stderr)
        return 130


def _configure_jax(cache: bool) -> None:
    """Through the environment, so that JAX is not imported before it is needed."""
    os.environ.setdefault("JAX_ENABLE_X64", "1")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA's remarks are not the user's errors
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin beside ours
    if not (cache and (folder := cache_folder())):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"], os.environ["JMMC_CACHE"] = "0", "off"
        return
    with contextlib.suppress(InputError):  # JAX's cache has the small programs that ours lacks
        check_writable(folder)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(folder))
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
