import gc
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest
from hypothesis import settings

# Tests share a compilation cache of their own, and leave the user's alone.
os.environ.setdefault(
    "DIFFMIX_CACHE", str(Path(tempfile.gettempdir()) / f"diffmix-tests-{os.getuid()}")
)
# Most of the tests' time goes to tracing and compiling, which these settings shorten.
gc.set_threshold(100_000, 50, 100)
FLAGS = [
    "--xla_backend_optimization_level=1",
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion",
]
if version("jax").startswith("0.10."):
    # Derivatives too can then go through the quicker code generators that diffmix itself picks.
    FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))

import diffmix as dm  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    """Code that runs once is left unoptimized, which halves its compilation."""
    import jax

    runs_long = item.get_closest_marker("computes") is not None
    jax.config.update("jax_disable_most_optimizations", not runs_long)


@pytest.fixture(scope="session")
def stored():
    """The folder of results saved in format 1, which every later version must open."""
    return Path(__file__).parent / "fixtures" / "format1"


@pytest.fixture(scope="session")
def saved_fit(stored):
    return dm.load_posterior(stored / "posterior.nc")


@pytest.fixture
def strict_ranks():
    import jax

    with jax.numpy_rank_promotion("raise"):
        yield


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """For a test that counts what is compiled, which must not depend on the tests before it."""
    from diffmix.core.compiled import forget_programs

    monkeypatch.setenv("DIFFMIX_CACHE", str(tmp_path))
    forget_programs()
    return tmp_path
