"""Passing a tree with leaves that are not arrays, such as a network's activation, through `jit`."""

from typing import Any

import equinox as eqx


class Partitioned(eqx.Module):
    """The two halves from `eqx.partition`: arrays and floats are traced, and the rest is static."""

    traced: Any
    static: Any = eqx.field(static=True)

    def __init__(self, tree: Any) -> None:
        self.traced, self.static = eqx.partition(
            tree, lambda x: eqx.is_array(x) or eqx.is_inexact_array_like(x)
        )

    def combined(self) -> Any:
        return eqx.combine(self.traced, self.static)
