"""The default estimator, from records to a `Fit`.

`fit` names its steps. They are two compiled programs: Burg's, whose shapes depend on N, and
`from_coefficients`, whose shapes depend on the order alone.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspec.burg import coefficients
from jaxspec.burg.coefficients import Coefficients
from jaxspec.inputs import padding
from jaxspec.inputs.preparation import RecordOptions
from jaxspec.lattice import model_averaging, rounding
from jaxspec.lattice.model_averaging import Table
from jaxspec.lattice.posterior import LatticePosterior
from jaxspec.lattice.shrinkage import Shrunk, shrink
from jaxspec.model.ar import common_fields
from jaxspec.model.fit import Fit
from jaxspec.numerics import levinson
from jaxspec.numerics.elementwise import abs2
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.failures import nan_if_failed
from jaxspec.runtime.threads import runs_on_host

LATTICE = "lattice"
_TABLE_ENTRIES = 2**11  # the working memory of the priors, for one record of a chunk
_BURG_SAMPLES = 768  # every stage passes over them, so they should stay in the CPU's first cache
# The order limits a fit if Σ |θ|² over the last quarter of the lags exceeds this. Noise gives one.
_LIMITING_ENERGY = 10.0


def fit(options: RecordOptions, samples: Any) -> Fit:
    """The fit of records shaped (..., segments, N). Any gaps are left open."""
    burg = burg_coefficients(*_padded(options, samples))  # detrend, scale, and run Burg's recursion
    table = prior_table(options, samples)  # the priors at this N, which all records share
    size = {"batch": samples.shape[:-2], "entries": _TABLE_ENTRIES + 16 * options.order}
    return map_records(_shrunk, None, burg, (table,), **size, weight=2)  # shrink, and step up to b


def _shrunk(_: None, burg: Coefficients, table: Table | None) -> Fit:
    return from_coefficients(burg, table)


def from_coefficients(
    burg: Coefficients, table: Table | None = None, observed: Array | float = 1.0
) -> Fit:
    """The model of one record. `observed` is the share of its samples that were not imputed."""
    table = table or model_averaging.table(len(burg.reflection), burg.samples)
    shrunk = shrink(burg.reflection, burg.effective_windows, table)
    b = levinson.unit_polynomial(shrunk.reflection)
    code = rounding.status(*lax.stop_gradient((b, shrunk.reflection, burg.scaling)))
    share = observed * jnp.ones_like(burg.samples)
    return Fit(
        *common_fields(b, code, burg.order, burg.scaling),
        objective=nan_if_failed(code, _objective(burg, shrunk)),
        choice=jnp.int32(0),
        order_limited=_is_limited(shrunk, burg.order),
        candidates=(LATTICE,),
        _posterior=LatticePosterior(
            shrunk.reflection,
            shrunk.covariance,
            shrunk.df + 1,
            burg.samples,
            share,
            burg.level_inflation,
        ),
    )


def _objective(burg: Coefficients, shrunk: Shrunk) -> Float[Array, ""]:
    """The negative log evidence by Laplace's method: Burg's misfit, plus the priors' penalty."""
    misfit = jnp.sum(burg.windows * jnp.diff(levinson.log_errors(burg.reflection))) / 2
    misfit += burg.samples * jnp.log(burg.scaling.scale)
    return (2 if jnp.iscomplexobj(shrunk.theta) else 1) * misfit - shrunk.log_evidence


def _is_limited(shrunk: Shrunk, order: Array) -> Array:
    last_quarter = 4 * jnp.arange(1, len(shrunk.theta) + 1, dtype=jnp.int32) > 3 * order
    return jnp.sum(abs2(shrunk.theta), where=last_quarter) > _LIMITING_ENERGY


def _padded(options: RecordOptions, samples: Any) -> tuple[RecordOptions, Any]:
    if not options.gaps:
        options = options._replace(expected=None, padded=padding.applies(samples))
    return options, padding.padded(samples, options.gaps)


def burg_coefficients(options: RecordOptions, samples: Any) -> Coefficients:
    *batch, segments, length = samples.shape
    size = {"batch": tuple(batch), "entries": (total := segments * length)}
    width = max(_BURG_SAMPLES // total, 1)
    return map_records(coefficients.estimate, options, samples, **size, cpu_width=width, weight=8)


@functools.lru_cache(16)
def _cached_table(order: int, samples: int, dtype: np.dtype, on_host: bool) -> Table:
    """For records on the host it is kept as JAX's arrays, which a call need not copy."""
    table = model_averaging.table(order, np.asarray(samples, dtype))
    return jax.device_put(table) if on_host else table


def prior_table(options: RecordOptions, samples: Any) -> Table | None:
    """None with gaps, which give each record an N of its own."""
    if options.gaps:
        return None
    size, dtype = samples.shape[-2] * samples.shape[-1], np.finfo(samples.dtype).dtype
    key = options.order, size, dtype, runs_on_host(samples)
    if any(isinstance(x, jax.Array) and x.is_deleted() for x in _cached_table(*key)):
        _cached_table.cache_clear()  # a program may free memory through `jax.live_arrays`
    return _cached_table(*key)
