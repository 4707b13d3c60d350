"""A program written against release 0.1.0 keeps working, and keeps its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from tests import release

FROZEN = json.loads((Path(__file__).parent / "data" / "release-0.1.0.json").read_text())
Y = np.array(FROZEN["record"]["y"])
# The bare fit has a new default. "auto" keeps its meaning, and test_numbers holds it to that.
NEW_DEFAULTS = {"jaxspec.fit": [["kernel", "KEYWORD_ONLY", "'auto'"]]}


@pytest.mark.parametrize("name", release.CALLS)
def test_numbers(name):
    found = release.CALLS[name](Y)
    for key, expected in FROZEN[name].items():
        assert_allclose(release.real_numbers(found[key]), expected, 1e-6, 1e-9, err_msg=key)


def test_signatures_only_grow():
    now = release.public()
    assert set(FROZEN["public"]) <= set(now)
    for name, old in FROZEN["public"].items():
        if old is None:
            continue
        positional = [x for x in old if x[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        # An argument that could only be named may now be given by position too.
        named = [
            *now[name],
            *([x, "KEYWORD_ONLY", y] for x, kind, y in now[name] if "OR" in kind.split("_")),
        ]
        assert [x for x in old if x not in named] == NEW_DEFAULTS.get(name, []), name
        added = [x for x in now[name] if x not in old]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


def test_flags_only_grow():
    now = release.flags()
    for flag, choices in FROZEN["flags"].items():
        assert set(choices) <= set(now[flag]), flag


def test_status_codes_and_result_tuples():
    names = (
        "OK ORDER_LOWERED NOT_CONVERGED IMPRECISE NOT_MINIMUM_PHASE NON_FINITE CONSTANT "
        "TOO_FEW_SAMPLES INDEFINITE_LAGS INVALID_KERNEL COLLAPSED"
    )
    assert [getattr(jaxspec.Status, name) for name in names.split()] == list(range(11))
    model = jaxspec.ARModel.from_coefficients([1.0, -0.5])
    assert model.peaks()._fields == ("frequency", "width", "power")
    assert model.forecast(Y, 2)._fields == ("mean", "low", "high")
