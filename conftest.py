"""Tests and doctests run in float64. Most of their time goes to compiling."""

import gc
import importlib.metadata
import os
from pathlib import Path

SETTINGS = {
    "MPLBACKEND": "agg",
    "OPENBLAS_NUM_THREADS": "1",  # the test workers already fill the cores
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",  # `support.optimized` has the compiler that users have
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    # One cache serves all workers, their subprocesses, and the next run.
    "JAX_COMPILATION_CACHE_DIR": str(Path(__file__).parent / ".jax_cache"),
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.3",
    "TF_CPP_MIN_LOG_LEVEL": "3",
    "XLA_FLAGS": "--xla_cpu_parallel_codegen_split_count=1 "
    "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false",
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # the workers share a GPU
}
if importlib.metadata.version("jaxlib").startswith("0.9."):  # its older emitters take a third
    SETTINGS["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
for name, value in SETTINGS.items():
    os.environ.setdefault(name, value)

import jax  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_include_full_tracebacks_in_locations", False)
pytest_plugins = ["tests.reading"]
gc.set_threshold(100_000)  # tracing makes many small objects that live long

MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True)
def lowered():
    """The names of the programs that JAX prepares to compile during a test.

    Those take memory maps, and JAX crashes at Linux's default limit of 65,530.
    """
    names = []

    def listen(event, _, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
    if names and MAPS.exists() and MAPS.read_bytes().count(b"\n") > 56_000:
        jax.clear_caches()


def pytest_sessionfinish():
    gc.freeze()  # or pytest's last collections would walk through all the compiled programs


# The files of a group use the same compiled programs, so one worker runs them. They go first,
# so that no worker is left with long tests at the end.
GROUPS = {
    "devices": "devices",
    "channels": "channels links cross multichannel storage",
    "default": "claims peaks cycles lattice welch psd members mechanisms burg messy lengths lines "
    "noise_model",
    "gradients": "uneven gradients units",
    "paper": "paper model kernels matrices auto baselines transforms compiling research study",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    ranks = {x: rank for rank, files in enumerate(GROUPS.values()) for x in files.split()}

    def rank(item):
        return ranks.get(item.path.stem.removeprefix("test_"), len(GROUPS))

    items.sort(key=rank)
    for item in items:
        item.add_marker(pytest.mark.xdist_group([*GROUPS, item.path.stem][rank(item)]))
