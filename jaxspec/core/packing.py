"""Trees that hold more than arrays, such as a network with its activation, under `jit`."""

from typing import Any

import equinox as eqx
import jax


class Packed(eqx.Module):
    """A tree whose arrays and floats are traced. Its other leaves are part of the program."""

    arrays: list
    others: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: Any) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        traced = [eqx.is_array(x) or isinstance(x, float | complex) for x in leaves]
        self.arrays = [x if flag else None for x, flag in zip(leaves, traced, strict=True)]
        self.others = tuple(None if flag else x for x, flag in zip(leaves, traced, strict=True))

    def unpacked(self) -> Any:
        pairs = zip(self.arrays, self.others, strict=True)
        return jax.tree.unflatten(self.structure, [x if y is None else y for x, y in pairs])
