"""The notebooks stand alone. `make notebooks` runs them."""

import importlib.metadata
import importlib.util
import re
import shlex
import subprocess
import sys
import types
from pathlib import Path

import matplotlib
import nbformat
import pytest
from IPython.core.inputtransformer2 import TransformerManager

from tests.oracle import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def code_cells(path):
    return [cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_each_sets_itself_up_and_reads_nothing_from_the_clone(path):
    first, *rest = code_cells(path)
    assert first == code_cells(NOTEBOOKS[0])[0]
    assert not re.search(r"""["'](\.\.|examples|tests|docs)/""", "".join(rest))
    assert f"notebooks/{path.name}" in (ROOT / "docs" / "notebooks.md").read_text(encoding="utf-8")


class Colab:
    """A kernel that has imported NumPy, on a machine with an old JAX and without jaxstirling."""

    def __init__(self, monkeypatch, card=False, upgrades=("jaxlib",)):
        self.installs, self.restarted, self.upgrades, self.kernel = [], False, upgrades, self
        self.versions, self.names = {"numpy": "old", "jaxlib": "old"}, {"get_ipython": lambda: self}
        owners = {"numpy": ["numpy"], "jax_cuda12_plugin": ["jax-cuda12-plugin"]}
        spec, version = importlib.util.find_spec, importlib.metadata.version
        self.has_package = False

        def find_spec(name, *rest):
            return spec(name, *rest) if name != "jaxstirling" or self.has_package else None

        monkeypatch.setattr(importlib.util, "find_spec", find_spec)
        monkeypatch.setattr(importlib.metadata, "packages_distributions", lambda: owners)
        monkeypatch.setattr(
            importlib.metadata, "version", lambda name: self.versions.get(name) or version(name)
        )
        monkeypatch.setattr(subprocess, "getstatusoutput", lambda _: (0 if card else 127, ""))
        monkeypatch.setattr(sys, "platform", "linux")
        monkeypatch.setitem(sys.modules, "google.colab", types.ModuleType("google.colab"))

    def run_line_magic(self, name, line):
        self.installs.append(shlex.split(line.format(**self.names))[2:])
        self.has_package = self.has_package or Path(self.installs[-1][0]).exists()
        self.versions |= dict.fromkeys(self.upgrades, "new")

    def do_shutdown(self, restart):
        self.restarted = restart

    def run_first_cell(self):
        with matplotlib.rc_context():
            exec(TransformerManager().transform_cell(code_cells(NOTEBOOKS[0])[0]), self.names)


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jaxstirling-9-py3-none-any.whl").touch()
    return "./jaxstirling-9-py3-none-any.whl"


@pytest.mark.parametrize("card", [True, False])
def test_the_first_cell_leaves_no_outdated_plugin(card, wheel, monkeypatch, capsys):
    colab = Colab(monkeypatch, card)
    colab.run_first_cell()
    without = [[wheel, "jax"], ["--yes", "jax-cuda12-plugin", "jax-cuda12-pjrt"]]
    assert colab.installs == ([[wheel, "jax[cuda12]"]] if card else without)
    assert not colab.restarted
    assert colab.names["device"].device_kind in capsys.readouterr().out


def test_the_first_cell_restarts_once_if_a_loaded_package_was_replaced(wheel, monkeypatch):
    colab = Colab(monkeypatch, card=True, upgrades=("jaxlib", "numpy"))
    with pytest.raises(SystemExit, match='press "Run all" again'):
        colab.run_first_cell()
    assert colab.restarted and "js" not in colab.names
    colab.run_first_cell()
    assert len(colab.installs) == 1 and "js" in colab.names


def test_the_first_cell_asks_for_a_missing_wheel(wheel, monkeypatch):
    Path(wheel).unlink()
    with pytest.raises(SystemExit, match="Upload the wheel"):
        Colab(monkeypatch, card=True).run_first_cell()
