"""JAX's compilation cache, so that only the first run of a command waits for the compiler."""

import os
import platform
import tempfile
import warnings
import zlib
from pathlib import Path

import jax
import platformdirs

MAX_BYTES = 2**28


def _processor() -> str:
    """A name for this kind of processor. Machines that share a home must not share native code."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text(errors="replace").splitlines() if info.exists() else []
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()}-{zlib.crc32(flags.encode()):08x}"


def enable() -> None:
    """Cache in the user's cache folder, unless it is unwritable or the user has set another."""
    # A damaged entry or a full disk only costs a compilation.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = platformdirs.user_cache_path("jaxspec", appauthor=False) / f"lru-{_processor()}"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # RuntimeError: no home folder
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", MAX_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
