"""The examples of the README and the manual print what they show, and the reference is whole."""

import inspect
import re

import jax
import numpy as np
import pytest

import jaxspec
from tests.support import slow
from tools import manual
from tools.manual import PAGES, ROOT

NUMBER = re.compile(r" *(\d+(?:\.\d+)?) *")


def assert_prints(printed, shown):
    """The words are the same. A number may differ by 1%, or by one in its last decimal place."""
    ours, theirs = NUMBER.split(printed), NUMBER.split(shown)
    assert ours[::2] == theirs[::2], printed
    for found, expected in zip(ours[1::2], theirs[1::2], strict=True):
        last = 10.0 ** -len(expected.partition(".")[2]) * ("." in expected)
        assert np.isclose(float(found), float(expected), rtol=0.01, atol=last), printed


def marked(page):
    if page.name == "README.md":
        return pytest.param(page, marks=pytest.mark.jax_version)
    return slow(page) if "numpyro" in page.read_text("utf-8") else page


@pytest.mark.parametrize(
    "page",
    [marked(x) for x in PAGES if manual.has_examples(x)],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_examples_print_and_draw_what_their_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, double = {"__name__": "example"}, "jax_enable_x64" in page.read_text("utf-8")
    with jax.enable_x64(double or page.name != "README.md"):  # a new user has float32
        for example in manual.run(page, names):
            assert_prints(example.printed, example.shown)
            assert example.figure is None or example.image
    models = [x for x in names.values() if isinstance(x, jaxspec.ARModel | jaxspec.ChannelFit)]
    assert all(model.ok.all() for model in models)


def test_a_wrong_number_or_word_is_noticed():
    assert_prints("period 10.51 years", "period  10.52 years")
    for wrong in "period 10.9 years", "period 10.52 days":
        with pytest.raises(AssertionError):
            assert_prints(wrong, "period 10.52 years")


def test_links_lead_somewhere_and_every_picture_is_used():
    targets = {
        (page.parent / target).resolve()
        for page in [*PAGES, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
        for target in re.findall(r"(?<!\")\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    }
    assert [x for x in targets if not x.exists()] == []
    assert {x.resolve() for x in manual.IMAGES.iterdir()} <= targets


def test_the_reference_has_every_public_name_and_each_has_a_docstring():
    listed = {x for page in PAGES for x in re.findall(r"(?m)^::: jaxspec\.(\S+)", page.read_text())}
    assert set(jaxspec.__all__) <= listed
    modules = [x for x in vars(jaxspec).values() if hasattr(x, "__all__")]
    public = [getattr(x, name) for x in (jaxspec, *modules) for name in x.__all__]
    for kind in filter(inspect.isclass, list(public)):
        inherited = {*dir(tuple), *dir(dict)}
        public += [getattr(kind, x) for x in dir(kind) if x[0] != "_" and x not in inherited]
    explained = (x for x in public if callable(x) or isinstance(x, property))
    assert [x for x in explained if not inspect.getdoc(x)] == []
