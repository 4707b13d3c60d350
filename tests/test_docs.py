"""The examples in the README and the manual run, and the manual covers the public names."""

import inspect
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jaxspec
from jaxspec.api.cycles import Cycles

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in examples(page):
        exec(code, names)
    pyplot.close("all")
    models = [x for x in names.values() if isinstance(x, jaxspec.ARModel | jaxspec.ChannelFit)]
    results = [x for x in names.values() if isinstance(x, jaxspec.study.Results)]
    assert models or results or len(names["found"])
    assert all(model.ok.all() for model in models)
    assert not any(scores.failed.any() for found in results for scores in found.values())


def test_the_readme_shows_what_its_first_example_prints(capsys):
    with jax.enable_x64(False):  # as a new user has it
        exec(examples(PAGES[0])[0], {})
    shown = examples(PAGES[0], "text")[0]
    ours, theirs = (re.split(r" *(\d[\d.]*)", x) for x in (capsys.readouterr().out, shown))
    assert ours[::2] == theirs[::2]
    assert_allclose(np.double(ours[1::2]), np.double(theirs[1::2]), rtol=0.01)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def documented(text):
    """The names in inline code. Fenced examples and the prose between two spans do not count."""
    spans = re.findall(r"`([^`]+)`", re.sub(r"(?ms)^```.*?^```", "", text))
    return {name for span in spans for name in re.findall(r"\w+", span)}


def section(page, heading):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.search(rf"(?ms)^#+ {heading}\n.*?(?=^## |\Z)", text)[0]


def members(kind, base=object):
    return {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - {*dir(base)}


def options(*functions):
    """The arguments that have a default."""
    found = (x for function in functions for x in inspect.signature(function).parameters.values())
    return {x.name for x in found if x.default is not x.empty}


def with_options(module):
    functions = filter(inspect.isfunction, (getattr(module, x) for x in module.__all__))
    return {*module.__all__, *options(*functions)}


def test_only_inline_code_counts_as_documented():
    assert documented("`a` b `c(d)`\n```python\ne\n```\n") == {"a", "c", "d"}


def test_every_public_name_is_in_the_manual():
    """Each must stand as code in the part of the manual that is about it."""
    kernels, study, model = jaxspec.kernels, jaxspec.study, members(jaxspec.Fit)
    methods = filter(inspect.isfunction, (getattr(jaxspec.Fit, x, 0) for x in model if x[0] != "_"))
    fitting = options(jaxspec.fit, jaxspec.fit_lags) | with_options(jaxspec.baselines)
    parts = {
        "api.md": set(jaxspec.__all__) - {"Status", "study"},
        ("api.md", "Fitting"): fitting | {"from_coefficients"},
        ("api.md", "The model"): (model - {"from_coefficients"}) | options(*methods),
        ("api.md", "Kernels"): with_options(kernels) | members(kernels.Kernel),
        ("api.md", "Building blocks"): with_options(jaxspec.blocks),
        ("api.md", "Spectra from NumPy"): {"psd", "spectrogram", "bins", "level"},
        "conventions.md": options(jaxspec.psd, jaxspec.spectrogram) - {"bins", "level"},
        "channels.md": members(jaxspec.ChannelFit)
        | options(jaxspec.fit_channels, jaxspec.ChannelFit.plot),
        "cycles.md": members(Cycles) | options(jaxspec.cycles),
        "statuses.md": members(jaxspec.Status) | {"Status"},
        "studies.md": with_options(study).union(
            {"study"},
            members(study.ARMA),
            members(study.Scores, tuple),
            members(study.Results, dict),
        ),
    }
    for part, names in parts.items():
        text = (
            section(*part) if isinstance(part, tuple) else (ROOT / "docs" / part).read_text("utf-8")
        )
        assert {x for x in names - documented(text) if x[0] != "_"} == set(), part
