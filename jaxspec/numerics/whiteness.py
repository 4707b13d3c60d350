"""The test that a model's prediction errors are uncorrelated."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

_FALSE_ALARM = 1e-4


def correlated_lag(squares: Float[Any, " lags"], searched: Any) -> Int[Any, ""]:
    """The lag of the largest squared, standardized correlation, if it is significant; or else 0.

    For white noise each is χ² (G. E. P. Box and D. A. Pierce, JASA 65, 1970). The bound is
    Bonferroni's, over the `searched` correlations that these are the largest of.
    """
    xp = squares.__array_namespace__()
    significant = squares.max() > 2 * xp.log(xp.asarray(searched, squares.dtype) / _FALSE_ALARM)
    return xp.where(significant, squares.argmax(), 0).astype(np.int32)
