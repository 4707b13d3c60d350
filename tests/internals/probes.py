"""What other tests need to see, and no public name gives in numbers."""

import functools

import numpy as np

from jaxspec.inputs.times import Hints, place
from jaxspec.study import chunks
from jaxspec.yule_walker import prior

ranges = prior.ranges
study_record = chunks.draw


def speaks(model):
    """Whether each record's summary would name a glitch, loudness, a trend or a correlation."""
    return np.any([x > 0 for x in model._findings if x.shape == model.shape], 0)


def peaks_and_prominences(model):
    return model._peaks(1.0)


def least_amplitudes(cycles):
    return cycles._context.least_amplitudes


def placed(times, samples=None):
    return place(times, len(times), False, Hints(samples))


def before_each_chunk(monkeypatch, function):
    """Call this with the index of a chunk's first run, and its device."""
    run = chunks.Worker._run
    monkeypatch.setattr(chunks.Worker, "_run", lambda self, *x: function(*x[:2]) or run(self, *x))


def devices_that_score(monkeypatch):
    """A set, which a study's devices will join."""
    used, programs = set(), chunks._programs

    def noted(static, records, truths):
        used.update(records.devices())
        return programs(*static)(records, truths)

    monkeypatch.setattr(chunks, "_programs", lambda *static: functools.partial(noted, static))
    return used
