"""What a fit keeps of the check against its record, so that its summary can say it."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

LISTED = 5  # glitches whose places are kept


class Findings(NamedTuple):
    """Where a record departs from its model. Each field is zero if nothing was found.

    The leading axes are the batch, and then the channels if there are several.

    Attributes:
        glitches: The number of samples that are far from what their neighbours predict.
        places: The segment and the sample of the largest ones, in order. A record that is not
            pooled has the segment −1, and an unused row has the sample −1.
        glitch_decibels: By how much they raise the prediction error.
        loudness_decibels: The mean power of the prediction errors, over that of their quieter half.
        trend_percent: The share of the variance that is in a straight line.
        lag: The lag at which the prediction errors correlate most.
    """

    glitches: Int[Any, "*series"]
    places: Int[Any, "*series listed 2"]
    glitch_decibels: Int[Any, "*series"]
    loudness_decibels: Int[Any, "*series"]
    trend_percent: Int[Any, "*series"]
    lag: Int[Any, "*series"]

    @staticmethod
    def nothing(shape: tuple[int, ...]) -> "Findings":
        zero = np.zeros(shape, np.int32)
        return Findings(zero, np.zeros((*shape, LISTED, 2), np.int32), zero, zero, zero, zero)

    def of(self, index: Any) -> "Findings":
        """Those of one series, in NumPy."""
        return jax.tree.map(lambda x: np.asarray(x)[index], self)

    def arrays(self) -> dict[str, Any]:
        """What is saved, by its names in the file."""
        return {f"found.{name}": x for name, x in self._asdict().items() if np.any(x)}
