"""The lines of several channels: out before the fit, and back in after it.

Each channel is searched as by `fit`. The lines that any has are then fitted in all at once, with a
complex amplitude A in each channel and trial. A line's covariance matrix is the mean of A Aᴴ / 2
over the trials, so its coherence is that of its phases. A channel that lacks the line has A = 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray
from scipy import special

from jaxspec.channels.covariances import Covariances
from jaxspec.inputs.padding import standard_length
from jaxspec.lines import implicit, removal, sinusoids, weighing
from jaxspec.lines.sinusoids import GROUP, Slots
from jaxspec.lines.whitening import Whitener
from jaxspec.lines.window import Window
from jaxspec.model.lines import FittedLines
from jaxspec.numerics.elementwise import as_complex, safe_root, smooth_step
from jaxspec.numerics.gathers import interpolated
from jaxspec.numerics.linalg import cholesky, matmul
from jaxspec.numerics.waves import UNIT, Times, in_units, turned

Samples = Float[Array, "c segments N"]

_STEPS = 8
_NEIGHBOURS = np.r_[-9:-1, 2:10]  # the bins that give the density beneath a line
_PRESENT = 2.0, 5.0  # a known line fades into a channel over so many standard errors of an ordinate
_DITHER = 1e-9  # of a channel's largest value, if its lines leave less
_HELD = 0.55  # b holds a line up to the strength 1 / eps to this power
_CELLS = np.arange(-4, 5)  # those about a line that share its power


class ChannelLines(NamedTuple):
    """In the units of the lattice, and in cycles per sample. Saved files use these names."""

    frequency: Float[Any, "*batch K"]
    frequency_error: Float[Any, "*batch K"]
    covariance: Complex[Any, "*batch K c c"]  # zero in a slot that is not in use
    unheld: Any = None  # the share of each line that floating point cannot hold in b
    continuum: Any = None  # the polynomial of the model without its lines
    probability: Any = None  # that each pair of channels is linked in that continuum

    @staticmethod
    def nothing(order: int, size: int, dtype: jnp.dtype) -> "ChannelLines":
        zeros = jnp.zeros(min(order // 2, 256), dtype)
        covariance = as_complex(jnp.zeros((len(zeros), size, size), dtype))
        return ChannelLines(zeros, zeros, covariance, zeros)

    def simulate_unheld(self, key: PRNGKeyArray, length: int) -> Float[Array, "c length"]:
        """What b lacks of the lines of one record, at random phases."""
        (count, size, _), info = self.covariance.shape, jnp.finfo(self.unheld.dtype)
        unit = jnp.eye(size, dtype=self.covariance.dtype)[None]
        loading = unit * (self.covariance * (16 * size * float(info.eps)) + float(info.tiny) ** 0.5)
        turns = turned(jax.random.uniform(key, (count, size, 1), self.unheld.dtype))
        amplitudes = matmul(jax.vmap(cholesky)(self.covariance + loading), turns)[..., 0].T
        amplitudes *= as_complex(safe_root(2 * self.unheld))[None]
        waves = Times.even(length, self.unheld.dtype).waves_at(self.frequency)
        return waves.synthesize(amplitudes, length, True)

    def autocovariances(self, held: Float[Array, " K"], order: int) -> Covariances:
        """Of the share of each line that is `held`."""
        waves = turned(jnp.outer(self.frequency, jnp.arange(order + 1).astype(held.dtype)) % 1)
        return matmul(jnp.moveaxis(self.covariance, 0, -1), waves * as_complex(held)[:, None]).real

    def on_cells(self, channels: Any, count: int) -> Complex[np.ndarray, "k k *batch count"]:
        """The mean density of these channels in each cell round the circle, in NumPy."""
        freqs, errors, matrices = (np.asarray(x) for x in self[:3])
        matrices = matrices[..., channels, :][..., channels]
        found = np.zeros((*freqs.shape[:-1], count, *matrices.shape[-2:]), complex)
        used = np.nonzero(matrices.any((-2, -1)))
        centres, errors = count * freqs[used][:, None], count * errors[used][:, None] + 1e-12
        cells = np.round(centres).astype(int) + _CELLS
        shares = np.subtract(*(special.ndtr((cells + x - centres) / errors) for x in (0.5, -0.5)))
        parts = (count / 2 * shares / shares.sum(1)[:, None])[..., None, None] * matrices[used][
            :, None
        ]
        for sign, part in (1, parts), (-1, parts.conj()):
            np.add.at(found, (*(x[:, None] for x in used[:-1]), sign * cells % count), part)
        return np.moveaxis(found, (-2, -1), (0, 1))


def _merged(own: FittedLines, count: int, window: Window, cells: int) -> tuple[Slots, Array, Array]:
    """The strongest line near each frequency; its weight, and the error of that frequency."""
    freqs, errors = own.frequency.ravel(), own.frequency_error.ravel()
    weights = jnp.where(own.power > 0, removal.weight_of(own.probability), 0)
    keys: Array = lax.stop_gradient(weights * own.strength).ravel().astype(jnp.float32)
    ranks: Array = jnp.where(
        jnp.greater(keys, 0), jnp.argsort(jnp.argsort(keys)).astype(jnp.int32) + 1, 0
    )
    places = jnp.round(freqs * cells).astype(jnp.int32) + 2
    best = jnp.zeros(cells // 2 + 5, jnp.int32).at[places].max(ranks)
    best = jnp.max(best[places[:, None] + np.arange(-2, 3, dtype=np.int32)[None]], 1)
    keys, chosen = lax.top_k(keys * (ranks == best).astype(keys.dtype), min(count, len(keys)))
    rising = jnp.lexsort((freqs[chosen], keys <= 0))
    used, freqs, weights, errors = (
        jnp.pad(x[rising], (0, count - len(keys)))
        for x in (keys > 0, freqs[chosen], weights.ravel()[chosen], errors[chosen])
    )
    rest = freqs - UNIT * (units := in_units(freqs)).astype(freqs.dtype)
    amplitudes = as_complex(jnp.zeros((count, len(window.weights)), freqs.dtype))
    slots = Slots(units, (rest - jnp.round(rest)) * window.span, amplitudes, used)
    return slots, jnp.where(used, weights, 0), errors


def _whitened(window: Window, rest: Samples, cells: int) -> Window:
    """With a whitener for each channel, from what its lines leave of it. Gaps are NaN."""

    def one(y: Array) -> tuple:
        return weighing.weighed(cells, (y, None, weighing.from_samples(None, y)), None, True)

    weights, whiteners, _ = jax.vmap(one)(rest)
    return Window.of(weights[0], window.times, rough=True)._replace(whitener=whiteners)


def _joint(window: Window, size: int) -> Window:
    """That of all the channels' trials, as the segments of one record."""
    whitener = window.whitener
    if whitener is not None:
        taps, places, ranks = map(jnp.concatenate, whitener[:3])
        whitener = whitener._replace(taps=taps, places=places, ranks=ranks)
    return window._replace(weights=jnp.tile(window.weights, (size, 1)), whitener=whitener)


def _strengths(slots: Slots, residual: Samples, window: Window, cells: int) -> Float[Array, "c K"]:
    """The ordinate of each line in each channel, over the density beneath it."""
    offsets = (_NEIGHBOURS * cells).astype(residual.dtype) / window.span
    places = jnp.abs(slots.freqs(window))[:, None] * cells + offsets[None]

    def one(residual: Array, amplitudes: Array, whitener: Whitener | None) -> Array:
        own, lines = window._replace(whitener=whitener), slots._replace(amplitudes=amplitudes)
        power = own.periodogram(residual, cells)
        density = interpolated(jnp.append(power, power[-2:0:-1]), places).mean(1)
        heights = sinusoids.shown(lines, own) * lines.ordinates(own, True)
        return heights / (density + jnp.finfo(power.dtype).eps ** 2)

    amplitudes = slots.amplitudes.reshape(-1, *residual.shape[:2])
    return jax.vmap(one, (0, 1, 0))(residual, amplitudes, window.whitener)


def take_out(
    options: tuple[int, bool], record: tuple[Samples, Samples, FittedLines]
) -> tuple[Samples, ChannelLines, Float[Array, " K"], Bool[Array, "K c"]]:
    """The waveform to take out of a record; its lines; the share of each that b can hold; and
    the channels in which each is likelier than not.

    `record` also has what each channel's own search left of it, and the lines that it found.
    """
    (order, has_gaps), (samples, alone, own) = options, record
    (size, trials, length), dtype = samples.shape, samples.dtype
    seen, most = jnp.all(jnp.isfinite(samples), 0), len(ChannelLines.nothing(order, size, dtype)[0])
    y, alone = (jnp.where(seen[None], x, 0) for x in (samples, alone))
    plain = Window.of(weighing.tapered(seen, has_gaps, dtype), Times.even(length, dtype), has_gaps)
    cells = 2 * standard_length(trials, length)
    window = _whitened(plain, jnp.where(seen[None], alone, jnp.nan), cells) if has_gaps else plain
    joint = _joint(window, size)

    # In units of its own noise, each channel has its proper say in the frequencies.
    peak = jnp.max(jnp.abs(y), (1, 2), keepdims=True) + jnp.finfo(dtype).tiny ** 0.5
    noise = jnp.sum(
        jax.vmap(plain.detrended)(alone / peak) ** 2 * plain.shares[None], (1, 2), keepdims=True
    )
    noise, floor = lax.stop_gradient(jnp.sqrt(noise)), max(_DITHER, 8 * float(jnp.finfo(dtype).eps))
    unit = lax.stop_gradient(peak * jnp.maximum(noise, floor))
    slots, weights, errors = _merged(own, GROUP * max(-(-most // GROUP), 1), joint, cells)

    rows = (y / unit).reshape(-1, length)
    start = lax.stop_gradient((slots, joint.detrended(rows), joint))
    slots, residual, *_ = sinusoids.relaxed(*start, -np.inf, _STEPS)
    slots, residual = implicit.least_squares(slots, residual, rows, joint)
    strengths = _strengths(slots, residual.reshape(y.shape), window, cells)
    weights = weights[None] * smooth_step((strengths - 1) * trials**0.5, *_PRESENT)
    taken = 1 - jnp.sqrt(1 - weights + weights / jnp.maximum(strengths, 1))

    def times(factors: Float[Array, "c K"]) -> Complex[Array, "K c*trials"]:
        return slots.amplitudes * as_complex(jnp.repeat(factors.T, trials, 1))

    wave = sinusoids.added(jnp.zeros_like(residual), slots._replace(amplitudes=times(taken)), joint)
    dither = jnp.where(jnp.any(taken > 0, 1)[:, None, None], jax.nn.relu(1 - noise / floor), 0)
    wave = wave.reshape(y.shape) + dither * removal.signs(length, size, dtype)[:, None]
    halves = jnp.where(slots.at_nyquist(True), 1, 0.5).astype(dtype)
    shares = halves[:, None] * jnp.sum(window.shares, 1)[None] * window.searched(seen)
    amplitudes = times(safe_root(taken * (2 - taken)) * unit[:, 0]).reshape(-1, size, trials)
    covariance = matmul(amplitudes * as_complex(shares)[:, None], amplitudes.conj().mT)
    held = 1 / (1 + lax.stop_gradient(strengths.max(0)) * jnp.finfo(dtype).eps ** _HELD)
    found = jnp.abs(slots.freqs(window)), errors, covariance, 1 - held
    return (
        unit * wave,
        ChannelLines(*(x[:most] for x in found)),
        held[:most],
        weights.T[:most] > 0.5,
    )
