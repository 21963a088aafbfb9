"""The manual as a site: `sphinx-build -W -c docs . build/site`, from the repository's root.

The root is the source folder, so that a link means the same on the site as in the repository.
"""

import importlib
import shutil
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.util import logging

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

project = "arq2-jax"
author = copyright = "The arq2-jax maintainers"
release = importlib.import_module("arq2_jax").__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = [".*", "**/.*", "build", "venv"]

nb_execution_mode = "off"  # The tests run the notebooks, which are stored with their outputs.
myst_heading_anchors = 4
default_role = "literal"
autodoc_default_options = {"members": True, "member-order": "bysource"}
napoleon_use_ivar = True
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_title = f"{project} {release}"
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["site.css"]
html_theme_options = {
    "home_page_in_toc": True,
    "use_download_button": False,
    "show_toc_level": 1,
    "navbar_persistent": [],
}

# The sidebar, by what the reader has. A page that is not named here stands under "Reference".
SECTIONS = {
    "A JAX function": "notebooks/quickstart minimize constraints noise-and-gradients wide-steps "
    "notebooks/control devices",
    "A model to train": "spaces training notebooks/policy notebooks/tuning",
    "Several answers": "sets notebooks/design",
    "A fit": "fitting notebooks/ode",
    "A simulator": "outside-jax long-runs cli",
    "Code for SciPy or evosax": "adapters notebooks/scipy",
    "A comparison to publish": "studies notebooks/compare problems adding-a-method",
    "Methods and results": "arq2-plus algorithm rivals reproduction notebooks/paper speed",
    "Reference": "faq api ./CHANGELOG",
    "For contributors": "./CONTRIBUTING architecture formats performance-notes",
}


def add_sidebar(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "docs/api":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\napi/arq2_jax\napi/*\n```\n"
    if name != root_doc:
        return
    sections = {
        caption: [
            Path(page if "/" in page else f"docs/{page}").as_posix() for page in pages.split()
        ]
        for caption, pages in SECTIONS.items()
    }
    pages = {f"docs/{path.stem}" for path in ROOT.glob("docs/*.md")}
    sections["Reference"] += sorted(pages.difference(*sections.values()))
    for caption, listed in sections.items():
        entries = "\n".join(page for page in listed if page in app.env.found_docs)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def check_reference(app: Sphinx, env: Any) -> None:
    """Warn of a name that a module of the reference exports, and that has no entry."""
    entries = env.domains["py"].objects
    for module in env.domains["py"].modules:
        for name in importlib.import_module(module).__all__:
            if f"{module}.{name}" not in entries:
                logging.getLogger(__name__).warning(f"the reference lacks {module}.{name}")


def skip_bare_fields(app: Sphinx, what: str, name: str, member: Any, *_: Any) -> bool | None:
    """A named tuple's docstring describes its fields, and Python's own text for them does not."""
    return str(member.__doc__).startswith("Alias for field number") or None


def add_index(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_sidebar)
    app.connect("env-check-consistency", check_reference)
    app.connect("autodoc-skip-member", skip_bare_fields)
    app.connect("build-finished", add_index)
