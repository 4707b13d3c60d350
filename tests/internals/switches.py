"""A switch for each family of priors and each correction of the default, to measure its worth.

A switch replaces an internal name while it is entered, so it reaches only code that is traced then.
"""

import contextlib
import math
from unittest import mock

import jax.numpy as jnp

from jaxspec.burg import fast, loudness, taper, warm_up
from jaxspec.channels import links, record
from jaxspec.channels import narrow as narrow_links
from jaxspec.channels import shrinkage as channel_shrinkage
from jaxspec.incomplete import imputation
from jaxspec.lattice import fit, narrow, posterior, priors, scale_mixture, shrinkage
from jaxspec.model import peaks

NEVER = -1e9  # log odds
ROUNDS = len(imputation._DRAW_SCALES)


def without(family):
    return priors, "DEFAULT", tuple(x for x in priors.DEFAULT if x != family)


def flat_trend(stretches, dtype):
    return (stretches.behind > 0).astype(dtype)


def flat_burg(stretches, dtype, loud=0):
    behind = stretches.behind.astype(dtype)
    return taper.Taper(behind, jnp.full_like(behind, 2), flat_trend(stretches, dtype))


def tapered_trends(y, seen, terms):
    weights = taper.for_trend(record.gaps.stretches(seen), y.dtype)
    return y - jnp.sum(weights * y, -1, keepdims=True) / jnp.sum(weights, -1, keepdims=True)


def equal_masses(z, weights, table):
    return jnp.ones((*weights.shape, len(table.log_det)), z.dtype)


PRIORS = {
    **{name: without(name) for name in priors.DEFAULT},
    "sparse lines": (scale_mixture, "LOG_ODDS", (NEVER, scale_mixture.LOG_ODDS[1])),
    "sparse lags": (scale_mixture, "LOG_ODDS", (scale_mixture.LOG_ODDS[0], NEVER)),
    "narrow features": (narrow, "FEATURE_ODDS", 0.0),
    "combs": (narrow, "COMB_LOG_ODDS", NEVER),
}
CORRECTIONS = {
    "fading to white": (shrinkage, "_faded_to_white", lambda theta: theta),
    "limit by later lags": (shrinkage, "limited_by_later_lags", lambda theta, *_: theta),
    "band: variance of large lags": (shrinkage, "_outlier_variance", lambda _: 0),
    "band: low frequencies": (narrow, "ODDS_AT_ZERO", 0.0),
    "band: calibration": (shrinkage, "_calibration", lambda _: 1),
    "tapered trend": (taper, "for_trend", flat_trend),
    "tapered Burg": (taper, "for_burg", flat_burg),
    "loud ends": (taper, "loud_ends", lambda *_: 0.0),
    "warm-up": (warm_up, "fade", lambda *_: 1.0),
    "diagonal loading": (fast, "DIAGONAL_LOADING", 0),
    "peaks: merging the unresolved": (peaks, "_RESOLUTION", 0),
    "peaks: ripple beside a line": (posterior, "_RIPPLE", 1),
    "peaks: ripple of the floor": (posterior, "_LINE_DOMINATED", 0),
}
LOUDNESS = {
    "sandwich variance": (loudness, "_excess", lambda x, _: 0 * x),
    "band: unseen tails": (loudness, "_UNSEEN_TAILS", 1.0),
}
IMPUTATION = {
    "smaller first draws": (imputation, "_DRAW_SCALES", (1.0,) * ROUNDS),
    "growing order": (imputation, "_ORDER_GROWTH", (math.inf,) * ROUNDS),
    "over-relaxation": (imputation, "_MAX_OVERRELAXATION", 1.0),
    "bias of the first trends": (imputation, "_DETRENDING_BIAS", 1e-6),
}
CHANNELS = {
    "test for links": (links, "_closure", jnp.ones_like),
    "narrow links": (narrow_links, "spared", lambda x, *_: (0 * x, 0 * x)),
    "shared prior masses": (channel_shrinkage, "_shared_masses", equal_masses),
    "limit by later lags, in channels": (channel_shrinkage, "_allowed_shrinkage", lambda _: 1),
    "surrogate trends of trials": (record, "_with_surrogate_trends", tapered_trends),
}
SWITCHES = PRIORS | CORRECTIONS | LOUDNESS | IMPUTATION | CHANNELS


@contextlib.contextmanager
def switched_off(name):
    fit._cached_table.cache_clear()
    try:
        with mock.patch.object(*SWITCHES[name]):
            yield
    finally:
        fit._cached_table.cache_clear()
