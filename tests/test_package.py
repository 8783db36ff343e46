"""What importing does, the public names, and the examples in the docstrings and the manual."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxstirling as js
from tests.oracle import ROOT

MODULES = [
    m.name for m in pkgutil.walk_packages(js.__path__, "jaxstirling.") if "__main__" not in m.name
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_importing_turns_on_64_bits_and_nothing_else():
    code = """
import sys, jax
before = dict(jax.config.values)
from jaxstirling import *
from jax._src import xla_bridge
print([name for name, value in before.items() if jax.config.values[name] != value])
print(xla_bridge.backends_are_initialized(), "matplotlib" in sys.modules)
"""
    run = subprocess.run(
        [sys.executable, "-W", "error:::jaxstirling", "-c", code], capture_output=True, text=True
    )
    assert run.stdout.splitlines() == ["['jax_enable_x64']", "False False"], run.stderr


@pytest.mark.parametrize(
    "call",
    [
        js.average,
        js.sweep,
        js.transitions,
        js.optimize_loads,
        js.theory.power,
        lambda s: js.simulate(s, [0, 1]),
    ],
)
def test_calls_in_32_bit_mode_raise(call):
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="64-bit"):
        call(js.System())


def test_every_name_that_the_package_shows_can_be_imported():
    assert set(dir(js)) == {*js.__all__, "plot"}
    assert [name for name in dir(js) if not hasattr(js, name)] == []


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    names = {*js.__all__, *js.theory.__all__, *js.plot.__all__}
    assert [name for name in names if not re.search(rf"`(\w+\.)?{name}\b", reference)] == []


@pytest.mark.slow
def test_docstring_examples(cli):
    cli("examples")
    results = [
        doctest.testmod(importlib.import_module(name), extraglobs={"js": js, "np": np})
        for name in MODULES
    ]
    assert sum(result.attempted for result in results) > 15
    assert sum(result.failed for result in results) == 0


def examples(page):
    return re.findall(
        r"^```(pycon|sh)\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda page: page.name
)
@pytest.mark.slow
def test_examples_in_the_manual(page, cli):
    cli("examples")
    names = {"js": js, "np": np}
    for language, code in examples(page):
        if language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            assert doctest.DocTestRunner().run(test, clear_globs=False).failed == 0
            names = test.globs
        for line in code.replace("\\\n", "").splitlines():
            if language == "sh" and line.startswith("jaxstirling "):
                cli(line.removeprefix("jaxstirling "))
