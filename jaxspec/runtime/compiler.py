"""Compiled programs: XLA's options for them, and a bound on how many are kept."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jaxlib.version

Options = tuple[tuple[str, bool | int], ...]

_ALWAYS = (
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_prefer_vector_width", 512),  # where the processor has such registers
)
# Tuning each small product takes most of the time of compiling, and gains nothing.
UNTUNED: Options = ("xla_gpu_autotune_level", 0), ("xla_gpu_enable_triton_gemm", False)
GPU: Options = *UNTUNED, ("xla_gpu_deterministic_ops", True)
_HAS_OLD_EMITTERS = jaxlib.version.__version__.startswith("0.9.")
_MAPS, _MAX_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_LEAST_KEPT, _MOST_KEPT = 16, 512  # programs
_UNCHECKED = 4  # programs between two counts of the maps, which are slow to read


def options(batched: bool) -> Options:
    """A batch is compiled to run fast. One record waits mostly for the compiler, so it gets less.

    JAX 0.9's older emitters compile sooner, but only below LLVM's level 3. At that level, each
    float32 sum over a shape such as (64, 64) is unrolled, and takes seconds to compile.
    """
    if batched or not _HAS_OLD_EMITTERS:
        return _ALWAYS
    level = 0 if jax.config.read("jax_disable_most_optimizations") else 1
    sooner = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", level)
    return _ALWAYS + sooner


def for_backend() -> Options:
    """Those of a vectorized program. JAX takes options only for the outermost `jit`."""
    return GPU if jax.default_backend() == "gpu" else ()


def _lacks_maps() -> bool:
    """A program takes up to a thousand memory maps, and at Linux's limit the compiler crashes."""
    return _MAX_MAPS.exists() and _MAPS.read_bytes().count(b"\n") > 0.75 * int(
        _MAX_MAPS.read_text()
    )


class Programs:
    """`jax.jit` of a function, by the compiler's options. It forgets all once it has too many."""

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        self._function, self._static = function, tuple(range(static))
        self._jitted: dict[Options, Callable[..., Any]] = {}
        self._count, self._next_check = 0, _LEAST_KEPT

    def __call__(self, options: Options) -> Callable[..., Any]:
        if self._count >= self._next_check:
            self._next_check = self._count + _UNCHECKED
            if self._count >= _MOST_KEPT or _lacks_maps():
                self._jitted, self._count, self._next_check = {}, 0, _LEAST_KEPT
                gc.collect()
        if (found := self._jitted.get(options)) is not None:
            return found

        def program(*arguments: Any) -> Any:
            self._count += 1  # it runs only while traced
            return self._function(*arguments)

        given = {"static_argnums": self._static, "compiler_options": dict(options) or None}
        return self._jitted.setdefault(options, jax.jit(program, **given))
