import gc
import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest
from hypothesis import settings

from jmmc._jax import compiler

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
gc.set_threshold(200_000)  # tracing makes many objects, and few of them are garbage


@pytest.fixture(scope="session", autouse=True)
def shared_programs(tmp_path_factory):
    """Many tests compile the same programs. The folder is new in every run."""
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    jax.config.update("jax_compilation_cache_dir", str(folder / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module", autouse=True)
def quick_compiler(request):
    """Compiling is most of the suite's time. The reference cases compile as users' fits do."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.name not in ("test_cases.py", "test_primitives.py"):
            options = compiler._accepted_options
            patch.setattr(compiler, "_accepted_options", lambda use: options("light"))
        yield


def pytest_collection_modifyitems(items):
    """The slowest files go first, so that the workers finish together."""
    items.sort(key=lambda item: item.path.parent.name != "inference")


@pytest.fixture
def double():
    with jax.enable_x64(True):
        yield
