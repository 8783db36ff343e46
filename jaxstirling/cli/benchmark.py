"""`jaxstirling benchmark`."""

import click

from ..ensemble import benchmark as measuring
from .command import ensemble_command
from .summary import Summary


@ensemble_command
@click.option("--members", type=int, help="Pairs to run.  [default: 1048576; on the CPU 32768]")
def benchmark(device: str | None, members: int | None) -> Summary:
    """Time a first and a later sweep on your card and on your CPU, and compare their results.

    Exits with status 1 if they disagree.

    \b
      jaxstirling benchmark --device gpu
    """
    found = measuring.benchmark(device, members)
    runs = {"accelerator": found.accelerator, "cpu": found.cpu}
    lines = [
        f"{run.device}: {run.members:,} members took {run.first_call:.1f} s at first, and "
        f"{run.later_call:.1f} s later. That is {run.members_per_second:,.0f} a second."
        for run in runs.values()
        if run is not None
    ]
    if found.accelerator and found.cpu:
        later = found.accelerator.members / found.cpu.members_per_second
        first = later + found.cpu.first_call - found.cpu.later_call
        lines.append(f"For the card's members the CPU would need {first:.1f} s, and {later:.1f} s.")
    if found.agree is None:
        lines.append("Only one kind of device ran, so there is nothing to compare.")
    else:
        conclusion = "agree" if found.agree else "DO NOT agree"
        lines.append(f"The two {conclusion}: {found.agreeing:.2%} of the members are within 1e-5.")
    timed = {
        name: run and run._asdict() | {"later_call": run.later_call} for name, run in runs.items()
    }
    return Summary(vars(found) | timed, lines, failed=found.agree is False)
