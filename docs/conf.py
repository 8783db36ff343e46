"""Settings of the site that `make docs` builds with Sphinx."""

import inspect
import re
from pathlib import Path

from sphinx.application import Sphinx

import jaxstirling

# The pages in the sidebar. One that is named nowhere joins the last section.
SECTIONS = {
    "Start": "tutorial notebooks pitfalls comparison",
    "Guides": "model bifurcations dynamics optimize extending rigs ensembles scaling gpus pictures",
    "Trust": "methods validation benchmarks",
    "Reference": "python commands files glossary solver code",
}

project = "jaxstirling"
release = jaxstirling.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.viewcode"]
html_theme = "furo"
html_show_copyright = False
highlight_language = "text"
smartquotes = False  # they would turn the -- of an option into a dash

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # the same anchors as on GitHub
myst_fence_as_directive = ["math"]

default_role = "code"
autodoc_typehints = "none"  # the docstrings give shapes and units in words
autodoc_preserve_defaults = True
autodoc_inherit_docstrings = False
autodoc_default_options = {"members": True}
napoleon_use_ivar = True
napoleon_attr_annotations = False


def sidebar() -> str:
    """Hidden tables of contents that hold every page."""
    here = Path(__file__).parent
    pages = {path.stem for path in here.glob("*.md")}
    sections = {name: [p for p in text.split() if p in pages] for name, text in SECTIONS.items()}
    sections["Reference"] += sorted(pages.difference(["index"], *sections.values()))
    return "".join(
        "\n".join(["", "```{toctree}", ":hidden:", f":caption: {name}", "", *listed, "```", ""])
        for name, listed in sections.items()
    )


def result_classes() -> str:
    """An entry for each class that a public function returns, and that is not public itself."""
    public = [getattr(jaxstirling, name) for name in jaxstirling.__all__]
    returned = [inspect.get_annotations(each).get("return") for each in public if callable(each)]
    names = {
        (kind.__name__, kind.__module__)
        for kind in returned
        if inspect.isclass(kind) and kind.__module__.startswith(project) and kind not in public
    }
    return "".join(f"\n.. autoclass:: {module}::{name}()\n" for name, module in sorted(names))


def complete_page(_app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        source[0] += sidebar()
    elif name == "python":
        source[0] += f"\n```{{eval-rst}}\n{result_classes()}```\n"


def as_rst(
    _app: Sphinx, _what: str, _name: str, _object: object, _options: object, lines: list[str]
) -> None:
    """Keep indented equations as they are, and |ω| or "K." from being read as markup."""
    converted: list[str] = []
    for paragraph in "\n".join(lines).split("\n\n"):
        in_section = converted and re.match(r"(\w+:\n)?    ", converted[-1])
        if paragraph.startswith("    ") and not in_section:
            paragraph = f".. code-block:: text\n\n{paragraph}"
        elif not paragraph.lstrip().startswith(">>>"):
            paragraph = re.sub(r"(`[^`]*`)(?=\w)|(`[^`]*`)|\|", _escaped, paragraph)
            paragraph = re.sub(r"(?<=: )(?=[A-Za-z]\.\s)", r"\\", paragraph + "\n")[:-1]
        converted.append(paragraph)
    lines[:] = "\n\n".join(converted).split("\n")


def _escaped(found: re.Match[str]) -> str:
    before_a_letter, code = found.groups()
    return rf"{before_a_letter}\ " if before_a_letter else code or r"\|"


def is_noise(_app: Sphinx, _what: str, _name: str, member: object, *_: object) -> bool | None:
    """A named tuple's fields have a docstring that says only which place each has."""
    return True if (member.__doc__ or "").startswith("Alias for field") else None


def setup(app: Sphinx) -> None:
    app.connect("source-read", complete_page)
    app.connect("autodoc-skip-member", is_noise)
    app.connect("autodoc-process-docstring", as_rst, priority=100)  # before Napoleon
