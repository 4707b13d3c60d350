"""The threshold of the test that a model's prediction errors are uncorrelated."""

import math

_FALSE_ALARM = 1e-4


def correlation_threshold(count: int) -> float:
    """What the largest of this many squared, standardized correlations of white noise stays under.

    Each is χ² (G. E. P. Box and D. A. Pierce, JASA 65, 1970), and the bound is Bonferroni's.
    """
    return 2 * math.log(count / _FALSE_ALARM)
