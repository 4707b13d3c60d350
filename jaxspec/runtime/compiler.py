"""XLA's options for the programs that run on the CPU, outside the caller's own `jit`."""

import jax
import jaxlib.version

Options = tuple[tuple[str, bool | int], ...]

_ALWAYS = (
    ("xla_llvm_disable_expensive_passes", True),
    ("xla_cpu_prefer_vector_width", 512),  # where the processor has such registers
)
_HAS_OLD_EMITTERS = jaxlib.version.__version__.startswith("0.9.")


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
