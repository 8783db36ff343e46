"""Run benchmarks, print their tables, and store them under build/benchmarks."""

import importlib

import click

from . import harness

NAMES = (
    *("speed", "vmap", "gradients", "precision", "scale", "networks", "extensions", "startup"),
    *("noise", "audit"),
)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--rounds", default=7, show_default=True, help="Timed rounds; medians are reported.")
def main(names: tuple[str, ...], rounds: int) -> None:
    """Run the named benchmarks, or all, on the device that JAX finds."""
    machine = harness.Worker().ask_once(harness.machine)
    click.echo(", ".join(f"{name}: {value}" for name, value in machine.items()))
    for name in names or NAMES:
        tables = importlib.import_module(f".{name}", __package__).run(rounds)
        harness.publish(name, machine, tables)


if __name__ == "__main__":
    main()
