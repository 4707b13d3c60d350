"""The lattice as a continuum plus lines: take the lines out, fit the rest, and put them back.

A line of height x over the density S holds the share w (1 − S / x) of its ordinate. The rest stays
in the record, so the continuum gets no hole. The weight w is a smooth step in the line's
probability. The least error in dB comes from a median, which takes a side, and not from a mean.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact

from jaxspec.burg import taper
from jaxspec.inputs import gaps, layout, padding
from jaxspec.inputs.checks import Detrend
from jaxspec.inputs.detrending import remove_trend
from jaxspec.inputs.layout import Records
from jaxspec.lines import evidence, search, sinusoids
from jaxspec.lines.averaging import averaged
from jaxspec.lines.polynomial import with_lines
from jaxspec.lines.search import Candidates, Search
from jaxspec.lines.sinusoids import GROUP
from jaxspec.lines.window import Segments, Window
from jaxspec.model.fit import Fit
from jaxspec.model.lines import FittedLines
from jaxspec.numerics.elementwise import abs2, safe_root, smooth_step
from jaxspec.numerics.linalg import matmul
from jaxspec.numerics.waves import Times
from jaxspec.runtime.batching import map_records
from jaxspec.runtime.failures import guard_gradient, nan_if_failed
from jaxspec.runtime.loops import select, when
from jaxspec.runtime.status import Code, Status, first_of, lacks_estimate
from jaxspec.runtime.threads import is_concrete

MAX_LINES = 4096
_MAX_SPAN = 2**22  # steps, of a record off a grid; its periodogram has eight cells for each
_UNDECIDED = 0.3, 0.7  # the probabilities over which a line's weight rises from zero to one
_GOLDEN = 1_327_217_885  # 2³¹ times the golden section; a chirp at that rate is about white
_MAX_NOISE = 0.01  # from rounding in float32, as a share of the continuum


class _Options(NamedTuple):
    search: Search
    most: int  # lines
    detrend: Detrend


class _Taken(NamedTuple):
    lines: FittedLines  # with no continuum yet
    gain: Float[Array, ""]  # on the continuum's power
    penalty: Float[Array, ""]  # for the lines' parameters, in the objective


def _weights(
    seen: Bool[Array, "segments N"], errors: Array | None, broken: bool, dtype: jnp.dtype
) -> Array:
    weights = taper.for_lines(gaps.stretches(seen) if broken else gaps.unbroken(seen), dtype)
    if errors is None:
        return weights
    variances = jnp.where(seen & (errors < jnp.inf), errors, 0) ** 2
    usual = jnp.mean(variances) + jnp.finfo(dtype).tiny
    return weights * (usual / (usual + variances))


def _balanced(
    y: Segments, wave: Segments, seen: Array, powers: Float[Array, " K"], detrend: Detrend
) -> Float[Array, " K+1"]:
    """Factors on the powers of the lines and the continuum, that make them add up to the record's.

    A wave does not fill the record with whole cycles, and happens to correlate with the rest. The
    largest parts take up the difference, so that a floor or a faint line beside them stays right.
    """
    inside = gaps.unbroken(seen).behind > 0
    rest: Array = jnp.where(seen, y - wave, 0)

    def variance(x: Segments) -> Array:
        x = remove_trend(x, inside.astype(x.dtype), detrend)[0]
        return jnp.sum(abs2(x), where=inside) / jnp.maximum(jnp.sum(inside), 1).astype(powers.dtype)

    continuum, total = jax.vmap(variance)(jnp.stack([rest, rest + wave]))
    parts = jnp.append(powers, continuum)
    whole = jnp.maximum(jnp.sum(parts), jnp.finfo(y.dtype).eps ** 2)
    excess, shares = select(jnp.any(powers > 0), total / whole - 1, 0 * whole), parts / whole
    return jnp.maximum(1 + excess * shares / (jnp.sum(shares**2) + jnp.finfo(y.dtype).tiny), 0.1)


def _measured(
    options: _Options, y: Segments, seen: Array, found: Candidates, window: Window
) -> tuple[Segments, _Taken]:
    """The waveform to take out of a record whose largest value is one, and its lines."""
    slots, real, dtype = found.slots, not jnp.iscomplexobj(y), window.weights.dtype
    probability, density = evidence.judge(found, window, options.search.size)
    heights = slots.ordinates(window, real)
    if options.most < len(heights):
        weakest = jnp.argsort(-lax.stop_gradient(probability * heights))[options.most :]
        probability = probability.at[weakest].set(0)
    weight = smooth_step(probability, *_UNDECIDED)
    left = 1 - weight + weight * density / jnp.maximum(heights, density)
    taken = slots.amplitudes * (1 - jnp.sqrt(left))[:, None].astype(slots.amplitudes.dtype)
    wave = sinusoids.added(jnp.zeros_like(y), slots._replace(amplitudes=taken), window)

    shares = window.weights / jnp.maximum(jnp.sum(window.weights), 1)
    squares = (1 - left) * matmul(abs2(slots.amplitudes), jnp.sum(shares, 1))
    powers = jnp.where(slots.at_nyquist(real) | (not real), squares, squares / 2)
    factors = jnp.ones(len(powers) + 1, dtype)
    if window.is_even:
        factors = _balanced(y, wave, seen, powers, options.detrend)
    strength, freqs = search.looks(len(y)) * heights / density, slots.freqs(window)
    duration = window.span * jnp.sqrt(jnp.sum(shares * window.ramp[None] ** 2) + window.span**-2)
    lines = FittedLines(
        frequency=jnp.abs(freqs) if real else freqs - jnp.round(freqs),
        amplitude=safe_root(squares),
        phase=jnp.angle(jnp.where(weight > 0, slots.from_start(window)[:, 0], 1)),
        probability=probability,
        power=powers * factors[:-1],
        strength=strength,
        frequency_error=lax.rsqrt(2 * strength + 1) / (2 * np.pi * duration),
    )
    rank = jnp.argsort(lax.stop_gradient(jnp.where(squares > 0, -squares, 1 / (1 + strength))))
    lines = FittedLines(*jnp.stack(lines[:7])[:, rank[: options.most]])
    cost = weight * ((len(y) + 0.5) * jnp.log1p(heights / density) + jnp.log(window.span))

    # A record with no noise keeps a dither, or the fit of its continuum would find it constant.
    noise = safe_root(jnp.sum(shares * abs2(found.residual)))
    dither = jnp.where(jnp.any(weight > 0), jax.nn.relu(8 * jnp.finfo(dtype).eps - noise), 0)
    chirp = jnp.arange(y.shape[1], dtype=jnp.int32) ** 2 * _GOLDEN < 0
    wave += jnp.where(chirp, dither, -dither)[None].astype(y.dtype)
    return wave, _Taken(lines, factors[-1], jnp.sum(cost))


def _take_out(
    options: _Options, record: tuple[Segments, Array | None], times: Times | None
) -> tuple[Segments, _Taken]:
    """A record that is not finite has no lines, and is left for the continuum's fit to flag."""
    (samples, errors), seen = record, ~jnp.isnan(record[0])
    y: Array = jnp.where(seen & ~jnp.any(jnp.isinf(samples)), samples, 0)
    peak = lax.stop_gradient(jnp.max(jnp.abs(y)))
    peak = jnp.where(peak > jnp.finfo(y.dtype).tiny ** 0.5, peak, 1)
    y, dtype = y / peak.astype(y.dtype), peak.dtype
    weights = _weights(seen, errors, options.search.gaps, dtype)
    window = Window.of(weights, times or Times.even(y.shape[1], dtype))
    found = search.search(options.search, y, window)

    none = FittedLines(*jnp.zeros((7, options.most), dtype))
    nothing = jnp.zeros_like(y), _Taken(none, jnp.ones((), dtype), jnp.zeros((), dtype))
    wave, taken = when(
        found.slots.used[0], lambda: _measured(options, y, seen, found, window), nothing
    )
    lines = taken.lines
    lines = lines._replace(amplitude=peak * lines.amplitude, power=peak * (peak * lines.power))
    return samples - peak.astype(y.dtype) * wave, taken._replace(lines=lines)


def _is_lost_in_rounding(b: Inexact[Array, " n+1"], lines: FittedLines, offset: Array) -> Array:
    """Whether the lines leave the range of the type, or in float32 hide the continuum."""
    info, peak = jnp.finfo(b.dtype), jnp.sum(lines.amplitude)
    lost = ~(jnp.sum(lines.power) < info.max * 1e-4)
    if info.bits == 64:
        return lost
    noise = jnp.sum(abs2(b * (2 * info.eps * (peak + jnp.abs(offset))).astype(b.dtype)))
    return lost | ((peak > 0) & (noise > _MAX_NOISE))


def _put_back(count: int, record: tuple[Fit, Fit, _Taken]) -> Fit:
    model, alone, (lines, gain, penalty) = record
    model, weight = averaged(dataclasses.replace(model, objective=model.objective + penalty), alone)
    weight = jnp.where(jnp.any(lines.power > 0), weight, 1)
    gain, amplitude = 1 + weight * (gain - 1), safe_root(weight) * lines.amplitude
    lines = lines._replace(
        amplitude=amplitude, probability=weight * lines.probability, power=weight * lines.power
    )
    failed = lacks_estimate(code := model.status.code)
    lines = jax.tree.map(lambda x: guard_gradient(code, jnp.where(failed, 0, x)), lines)
    continuum = jnp.where(failed, 1, model.b) * lax.rsqrt(gain).astype(model.b.dtype)
    b, unheld = with_lines(continuum, lines.frequency, lines.power)
    lost = _is_lost_in_rounding(*lax.stop_gradient((continuum, lines, model.offset)))
    code = first_of((code > Code.ORDER_LOWERED.value, code), (lost, Code.IMPRECISE), (True, code))
    lines = jax.tree.map(lambda x: jnp.pad(x, (0, count - len(x))), lines._replace(unheld=unheld))
    return dataclasses.replace(
        model,
        b=nan_if_failed(code, b),
        status=Status(code),
        order_used=jnp.where(jnp.any(lines.power > 0), model.order, model.order_used),
        _lines=lines._replace(continuum=nan_if_failed(code, continuum)),
    )


def around(
    continuum: Callable[[Records], Fit],
    records: Records,
    count: int,
    order: int,
    detrend: Detrend,
    uneven: bool = False,
) -> Fit:
    """The `continuum` of the records without up to `count` lines, with those put back.

    With `uneven` the samples lie at their own times, and else on their grid.
    """
    if not count:
        return continuum(records)
    samples, errors, times = records.samples, records.errors, None
    *batch, segments, length = samples.shape
    span, dtype = padding.standard_length(segments, length), np.finfo(samples.dtype).dtype
    if uneven:
        instants = np.zeros(length)
        instants[records.timing.columns] = records.timing.instants
        if instants.max() > _MAX_SPAN:
            raise ValueError(
                f"with lines, uneven times may span at most {_MAX_SPAN:,} mean steps, not "
                f"{instants.max():.3g}; split the record at its long gaps"
            )
        span, times = padding.next_rung(int(instants.max()) + 2), Times.uneven(instants, dtype)
    if is_padded := errors is None and not uneven and padding.applies(samples):
        samples = padding.padded(samples, records.gaps)
    elif not records.gaps:
        samples = layout.without_false_gaps(samples, False)
    fitted = min(count, (order - 1) // 2)  # a real line takes two of the polynomial's coefficients
    plan = Search(GROUP * max(-(-fitted // GROUP), 1), 2 * span, records.gaps or uneven)
    size: dict[str, Any] = {"batch": tuple(batch), "entries": 8 * segments * span, "looped": True}
    options = _Options(plan, fitted, detrend)
    rest, taken = map_records(_take_out, options, (samples, errors), (times,), **size)
    model = continuum(
        records._replace(samples=np.asarray(rest)[..., :length] if is_padded else rest)
    )
    powers = taken.lines.power
    needed = bool(np.any(jax.device_get(powers))) if is_concrete(powers) else jnp.any(powers > 0)
    alone = when(needed, lambda: continuum(records), model)
    size["entries"] = 16 * order
    return map_records(_put_back, count, (model, alone, taken), **size)
