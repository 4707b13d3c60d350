"""What a summary says of the times of a record."""

import numpy as np

from jaxspec.incomplete.uneven.likelihood import centres
from jaxspec.incomplete.uneven.posterior import PROFILE, UnevenPosterior
from jaxspec.inputs.clock import EXACT, JITTERED, ROUNDED, UNEVEN, Shown
from jaxspec.model.base import Model

_KINDS = {
    EXACT: "on a grid",
    ROUNDED: "on a grid, but for the rounding of their stamps",
    JITTERED: "jittered about a grid",
    UNEVEN: "uneven",
}
_HIDDEN = 0.2  # at a lower efficiency the spectrum is mostly the prior's


def _exact_posterior(model: Model) -> UnevenPosterior | None:
    posterior = getattr(model, "_posterior", None)
    return posterior if isinstance(posterior, UnevenPosterior) and posterior.is_exact else None


def rows(model: Model, shown: Shown) -> dict[str, str]:
    posterior, kind = _exact_posterior(model), model._clock.kind
    exact = posterior is not None
    if not (kind or exact):
        return {}
    unit = f" {shown.name}" * bool(shown.tick)
    how = (
        ", and fitted by the exact likelihood"
        if exact
        else ", and taken on it" * (kind == JITTERED)
    )
    reach = f"they give the spectrum up to {shown.fs / 2:.4g}{unit}"
    found = {"times": f"{_KINDS[kind or EXACT]}{how}; {reach}"}
    if posterior is None:
        return found
    if kind in (JITTERED, UNEVEN):
        found["faster"] = (
            f"about {min(float(posterior.fast.sum()), 1):.0%} of the variance lies above that, and "
            "is spread over the spectrum; cycles can search there, up to fmax"
        )
    return found | hidden(model, shown)


def hidden(model: Model, shown: Shown) -> dict[str, str]:
    """On the frequencies at which the record, or any of a batch, says little of the spectrum."""
    if (posterior := _exact_posterior(model)) is None:
        return {}
    low = np.any(np.asarray(posterior.efficiency).reshape(-1, PROFILE) < _HIDDEN, 0)
    if not low.any():
        return {}
    freqs, unit = shown.fs * np.abs(centres(PROFILE)[low]), f" {shown.name}" * bool(shown.tick)
    return {
        "hidden": f"errors or leakage hide {low.mean():.0%} of the spectrum, between "
        f"{freqs.min():.2g} and {freqs.max():.2g}{unit}; there it is mostly extrapolated"
    }
