"""What a fit keeps of its kernels, to give the tuned one back: all but their hyperparameters."""

from jaxtyping import Array

from jaxspec.core.packing import Packed
from jaxspec.yule_walker.kernels import BY_NAME, Kernel, all_ranges, with_values


def of(kernel: Kernel) -> Packed:
    return Packed(with_values(kernel, dict.fromkeys(all_ranges(kernel))))


def by_name(name: str) -> Packed | None:
    """A saved file names its kernels, and so cannot give back a user's own."""
    return of(BY_NAME[name]()) if name in BY_NAME else None


def filled(template: Packed, hyperparameters: dict[str, Array]) -> Kernel:
    kernel = template.unpacked()
    return with_values(kernel, {name: hyperparameters[name] for name in all_ranges(kernel)})
