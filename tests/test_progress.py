"""Signs of life, and the other things that every public function does."""

import io
import multiprocessing
import os
import threading

import jax
import pytest
import xarray as xr

import jaxstirling as js
from jaxstirling.files.datasets import store
from jaxstirling.runtime import entry, progress


class Screen(io.StringIO):
    """Standard error, on which one can wait for a text."""

    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.changed = lambda: terminal, threading.Condition()

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, text, patience=60):
        with self.changed:
            return self.changed.wait_for(lambda: text in self.getvalue(), patience)


@pytest.fixture
def screen(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE", 0.01)
    monkeypatch.setattr(progress, "_MOMENT", 0.01)

    def make(terminal):
        monkeypatch.setattr("sys.stderr", made := Screen(terminal))
        return made

    return make


def test_a_terminal_is_told_of_compiling_and_of_the_share_done(screen):
    terminal = screen(True)
    with progress.waiting("search"):
        assert terminal.shows("search: computing")
        with progress.waiting("inner"):
            progress.report(0.9)
            assert jax.jit(lambda: terminal.shows("search: compiling"))()
        progress.report(0.5, "the second half")
        assert terminal.shows("search: the second half  50%")
    assert "inner" not in terminal.getvalue()
    assert "90%" not in terminal.getvalue()


def test_a_command_shows_its_own_stage_and_that_of_the_function_it_calls(screen):
    terminal = screen(True)
    with progress.waiting("optimize", is_command=True):
        progress.report(doing="drawing")
        with progress.waiting("sweep"):
            progress.report(0.5, "ring")
            with progress.waiting("inner"):
                progress.report(0.9)
                assert terminal.shows("optimize: drawing, ring  50%")
            progress.report(1.0, "tidying up")
            assert terminal.shows("optimize: drawing, tidying up 0")
        progress.report(doing="writing")
        assert terminal.shows("optimize: writing 0")
    assert "90%" not in terminal.getvalue()


@pytest.mark.parametrize(("terminal", "asked"), [(False, None), (True, False)])
def test_a_log_and_a_quiet_call_get_nothing(screen, terminal, asked):
    log = screen(terminal)
    with progress.waiting("search", asked), progress.waiting("inner"):
        assert not log.shows(":", patience=0.1)


def test_every_function_that_may_take_long_is_an_entry_point():
    quick = {"load", "load_measurements", "load_rig", "save", "save_rig", "benchmark"}
    quick |= {"vector_field", "energy_flows"}
    functions = {name for name in js.__all__ if name.islower() and callable(getattr(js, name))}
    wrapper = entry.entry_point(print).__code__
    assert {name for name in functions if getattr(js, name).__code__ is not wrapper} == quick


def refusal(results):
    try:
        js.average(js.System())
    except RuntimeError as error:
        results.put(str(error))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_is_told_to_use_spawn():
    js.sweep(js.System())
    context = multiprocessing.get_context("fork")
    results = context.Queue()
    child = context.Process(target=refusal, args=(results,), daemon=True)
    child.start()
    assert "spawn" in results.get(timeout=60)
    child.join()


@pytest.mark.slow
def test_the_searches_name_their_stages(monkeypatch):
    said = set()

    class Listening(progress._Line):
        def __setattr__(self, name, value):
            said.add(value if name == "doing" else "")
            super().__setattr__(name, value)

    monkeypatch.setattr(progress, "_Line", Listening)
    js.optimize_loads(js.System(coupling=6e-5))
    js.transitions(js.System())
    assert {"iteration 2", "finding where locking ends"} <= said
    assert any(words.startswith("finding where drifting ends (0 of 1") for words in said)


def test_a_long_save_or_load_says_so(screen, monkeypatch, tmp_path):
    terminal, shown = screen(True), []
    monkeypatch.setattr(
        store, "write_dataset", lambda *_: shown.append(terminal.shows("writing a.nc"))
    )
    monkeypatch.setattr(
        store, "_read", lambda _: shown.append(terminal.shows("load: reading a.nc"))
    )
    (path := tmp_path / "a.nc").touch()
    js.save(xr.Dataset(attrs={"format_version": 3}), path)
    js.load(path)
    assert shown == [True, True]
