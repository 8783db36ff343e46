"""Programs written against any release keep working. Additions are allowed."""

import json

import click
import pytest

import jaxstirling as js
from tests import surface
from tests.oracle import DATA

RELEASES = [json.loads(path.read_text("utf-8")) for path in sorted(DATA.glob("release-*.json"))]


def names_in(section):
    return sorted({name for release in RELEASES for name in release[section]})


def promised(section, name):
    """What each release that had this name recorded for it."""
    return [release[section][name] for release in RELEASES if name in release[section]]


def test_names_and_regimes():
    assert len(RELEASES) == 2
    assert set(names_in("names")) <= set(surface.public_objects())
    regimes = {regime.name: regime.value for regime in js.Regime}
    assert all(release["regimes"] == regimes for release in RELEASES)


def test_signatures():
    now = surface.signatures()
    assert set(names_in("signatures")) <= set(now)
    breaks = [
        f"{name}: {found}"
        for name in names_in("signatures")
        for old in promised("signatures", name)
        for found in surface.signature_breaks(old, now[name])
    ]
    assert breaks == []


@pytest.mark.parametrize("name", names_in("fields"))
def test_result_fields(name):
    now = surface.result_fields()[name]
    for old in promised("fields", name):
        if "tuple" in old:
            # Programs unpack tuples, so not even a new field is allowed.
            assert now == old
        else:
            assert set(old["names"]) <= set(now["names"])


@pytest.mark.parametrize("name", names_in("datasets"))
@pytest.mark.slow
def test_dataset_contents(name):
    now = surface.contents(surface.DATASETS[name]())
    assert set().union(*promised("datasets", name)) <= set(now)


@pytest.mark.parametrize("command", names_in("options"))
def test_command_options(command):
    for old in promised("options", command):
        assert surface.option_breaks(old, surface.options(command)) == []


@pytest.mark.parametrize("line", names_in("summaries"))
@pytest.mark.slow
def test_json_summaries(line):
    assert set().union(*promised("summaries", line)) <= set(surface.summary_keys(line))


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (lambda a, b=1, new=0, *, c=2, other=3, **rest: 0, []),
        (lambda a, b=1, c=2, **rest: 0, []),
        (lambda a, *, c=2, **rest: 0, ["b is gone"]),
        (lambda a, b=1, *, c=2: 0, ["rest is gone"]),
        (lambda a, new=0, b=1, *, c=2, **rest: 0, ["b moved"]),
        (lambda a, *, b=1, c=2, **rest: 0, ["b became KEYWORD_ONLY"]),
        (lambda a, b=1, *, c=3, **rest: 0, ["the default of c became 3"]),
        (lambda a, b=1, *, c=2, new, **rest: 0, ["new is new and required"]),
    ],
)
def test_the_comparison_of_signatures(later, breaks):
    old = surface.signature(lambda a, b=1, *, c=2, **rest: 0)
    assert surface.signature_breaks(old, surface.signature(later)) == breaks


@pytest.mark.parametrize(
    ("later", "breaks"),
    [
        (click.Option(["--on"], is_flag=False, flag_value="all"), []),
        (click.Option(["--on"]), ["--on now takes ['value']"]),
        (click.Option(["--on"], is_flag=True, default=True), ["the default of --on became True"]),
        (click.Option(["--off"], required=True), ["--on is gone", "--off became required"]),
    ],
)
def test_the_comparison_of_options(later, breaks):
    old = surface.described([click.Option(["--on"], is_flag=True)])
    assert surface.option_breaks(old, surface.described([later])) == breaks
