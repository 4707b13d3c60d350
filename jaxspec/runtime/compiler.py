"""Compiled programs: XLA's options for them, and a bound on how many are kept."""

import dataclasses
import gc
import itertools
from collections.abc import Callable, Hashable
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


@dataclasses.dataclass
class _Jitted:
    call: Callable[..., Any]
    programs: int = 0  # one for each shape that it has met
    last_use: int = 0


class Programs:
    """`jax.jit` of a function, by the compiler's options and by its static first arguments.

    Once there are too many programs, it forgets the half that was used longest ago.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._clock = function, itertools.count()
        self._kept: dict[tuple, _Jitted] = {}
        self._count, self._next_check = 0, _LEAST_KEPT

    def __call__(self, options: Options, *static: Hashable) -> Callable[..., Any]:
        if self._count >= self._next_check:
            if self._count >= _MOST_KEPT or _lacks_maps():
                self._keep_under(max(self._count // 2, _LEAST_KEPT))
                gc.collect()
            self._next_check = max(self._count + _UNCHECKED, _LEAST_KEPT)
        key = options, static
        found = self._kept.get(key) or self._kept.setdefault(key, self._jitted(*key))
        found.last_use = next(self._clock)
        return found.call

    def _jitted(self, options: Options, static: tuple) -> _Jitted:
        def program(*arguments: Any) -> Any:
            found.programs += 1  # this runs only while traced
            self._count += 1
            return self._function(*static, *arguments)

        found = _Jitted(jax.jit(program, compiler_options=dict(options) or None))
        return found

    def _keep_under(self, limit: int) -> None:
        latest = sorted(self._kept.items(), key=lambda x: -x[1].last_use)
        totals = [x for x in itertools.accumulate(x.programs for _, x in latest) if x < limit]
        self._kept, self._count = dict(latest[: len(totals)]), max(totals, default=0)
