"""The examples in the README and the docs run, and their links lead somewhere."""

import doctest
import importlib
import inspect
import re

import jax
import pytest

import arq2_jax as aj
from tests.support import ROOT

PAGES = [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
WITH_EXAMPLES = [path for path in sorted(ROOT.glob("*_jax/**/*.py")) if ">>>" in path.read_text()]
PUBLIC = [
    *("arq2_jax", "arq2_jax.scipy", "arq2_jax.evosax", "arq2_jax.extend", "problems_jax"),
    *("arq2_jax.study", "arq2_jax.study.statistics", "arq2_jax.study.figures"),
]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.stem
)
@pytest.mark.slow
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)
    assert examples
    with jax.enable_x64(False):
        exec("\n".join(examples), {"__name__": "__main__"})


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
@pytest.mark.slow
def test_the_docstrings_run(path):
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_name_is_in_the_reference(name):
    """Sphinx lists what has a docstring. docs/conf.py checks the built site too."""
    reference = "".join(path.read_text() for path in ROOT.glob("docs/api/*.rst"))
    assert f".. automodule:: {name}\n" in reference
    module = importlib.import_module(name)
    for key in module.__all__:
        member = getattr(module, key)
        if inspect.ismodule(member):
            assert member.__name__ in PUBLIC
        elif callable(member):
            assert member.__doc__ and not member.__doc__.startswith(f"{key}("), key
        else:
            assert f".. py:data:: {key}\n" in reference


def test_every_method_is_in_the_reference():
    rivals = re.findall(r"autoclass:: \S+\.(\w+)", (ROOT / "docs/api/rivals.rst").read_text())
    assert {kind.__name__ for kind in aj.METHODS.values()} <= {*rivals, *aj.__all__}


def test_every_option_is_on_the_page_of_minimize():
    page = (ROOT / "docs/minimize.md").read_text()
    named = re.findall(r"`(\w+)`", "".join(re.findall(r"^\|(.*?)\|", page, re.M)))
    assert set(inspect.signature(aj.minimize).parameters) <= set(named)


def test_the_citation_and_the_notes_name_this_version():
    assert f"\nversion: {aj.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {aj.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"
