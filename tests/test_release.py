"""A program written against any release keeps working, and keeps its numbers."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspec
from tests import release

DATA = Path(__file__).parent / "data"
# Both called themselves 0.1.0, so the second is named by its commit.
RELEASES = {
    name: json.loads((DATA / f"release-{name}.json").read_text()) for name in ("0.1.0", "60d86e1")
}
Y = np.array(RELEASES["0.1.0"]["record"]["y"])
# The bare fit has a new default. "auto" keeps its meaning, and test_numbers holds it to that.
NEW_DEFAULTS = {("0.1.0", "jaxspec.fit"): [["kernel", "KEYWORD_ONLY", "'auto'"]]}
# The second release made these NumPy arrays, and so broke programs of the first.
RELEASES["60d86e1"]["types"]["study in float32"] |= dict.fromkeys(("ma", "ar"), "jax float32 (2,)")


@pytest.mark.parametrize("name", release.CALLS)
def test_numbers(name):
    found = release.CALLS[name](Y)
    assert name in RELEASES["60d86e1"]
    for frozen in (x for x in RELEASES.values() if name in x):
        for key, expected in frozen[name].items():
            assert_allclose(release.real_numbers(found[key]), expected, 1e-6, 1e-9, err_msg=key)


def without_new_keys(now, old):
    if isinstance(now, dict) and isinstance(old, dict):
        return {key: without_new_keys(now[key], old[key]) for key in now if key in old}
    return now


@pytest.mark.parametrize("name", release.TYPED_CALLS)
def test_types_and_shapes(name):
    frozen = RELEASES["60d86e1"]["types"][name]
    assert without_new_keys(release.outline(release.TYPED_CALLS[name](Y)), frozen) == frozen


@pytest.mark.parametrize("version", RELEASES)
def test_signatures_only_grow(version):
    now, frozen = release.public(), RELEASES[version]["public"]
    assert set(frozen) <= set(now)
    for name, old in frozen.items():
        if old is None:
            continue
        positional = [x for x in old if x[1].startswith("POSITIONAL")]
        assert now[name][: len(positional)] == positional, name
        # An argument that could only be named may now be given by position too.
        named = [
            *now[name],
            *([x, "KEYWORD_ONLY", y] for x, kind, y in now[name] if "OR" in kind.split("_")),
        ]
        assert [x for x in old if x not in named] == NEW_DEFAULTS.get((version, name), []), name
        added = [x for x in now[name] if x not in old]
        assert all(default is not None or "VAR" in kind for _, kind, default in added), name


@pytest.mark.parametrize("version", RELEASES)
def test_flags_only_grow(version):
    now = release.flags()
    for flag, choices in RELEASES[version]["flags"].items():
        assert set(choices) <= set(now[flag]), flag


def test_status_codes_and_result_tuples():
    names = (
        "OK ORDER_LOWERED NOT_CONVERGED IMPRECISE NOT_MINIMUM_PHASE NON_FINITE CONSTANT "
        "TOO_FEW_SAMPLES INDEFINITE_LAGS INVALID_KERNEL COLLAPSED NOT_RUN DEPENDENT WIDE_RANGE"
    )
    assert [getattr(jaxspec.Status, name) for name in names.split()] == list(range(14))
    model = jaxspec.ARModel.from_coefficients([1.0, -0.5])
    assert model.peaks()._fields == ("frequency", "width", "power")
    assert model.forecast(Y, 2)._fields == ("mean", "low", "high")
