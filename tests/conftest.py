import atexit
import gc
import os
import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path

# The package asks for XLA's older emitters itself, and they halve the time of the tests' own `jit`s too. The other
# flags spare the compiler work that changes no result. An unknown flag is fatal, so they are for one version of XLA.
QUICK_COMPILATION = (
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_disable_hlo_passes=cpu-parallel-task-assigner,while-loop-invariant-code-motion,simplify-while-loops",
)
if version("jaxlib").startswith("0.10."):
    os.environ.setdefault("XLA_FLAGS", " ".join(QUICK_COMPILATION))
# With a worker on every core, a second BLAS thread only spins.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers, and the commands that they start, share one fresh cache of kernels.
if "GINARJAX_TEST_CACHE" not in os.environ:
    os.environ["GINARJAX_TEST_CACHE"] = tempfile.mkdtemp(prefix="ginarjax-tests-")
    atexit.register(shutil.rmtree, os.environ["GINARJAX_TEST_CACHE"], ignore_errors=True)
os.environ["XDG_CACHE_HOME"] = os.environ["GINARJAX_TEST_CACHE"]
os.environ.setdefault("MPLBACKEND", "Agg")
# Tracing makes millions of objects and records where each operation came from, and neither helps a test.
gc.set_threshold(100_000, 50, 100)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED = Path(__file__).parents[2] / "shared"
# They have an environment of their own, where they are asked for by name.
collect_ignore = ["adapters"]


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        (pytest.fail if os.environ.get("GINARJAX_REQUIRE_SHARED") else pytest.skip)(
            "the reference data is not in ../shared"
        )
    return SHARED


@pytest.fixture(scope="session")
def real(shared):
    return lambda name: pd.read_csv(shared / "data" / f"{name.removesuffix('.csv')}.csv").iloc[:, -1]


@pytest.fixture
def rng():
    return np.random.default_rng(2026)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def unoptimised():
    """For tests of formulas in the researcher's layer, whose time is nearly all XLA's optimisation."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)
