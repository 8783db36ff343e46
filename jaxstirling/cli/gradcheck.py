"""`jaxstirling gradcheck`."""

import dataclasses

import click

from .. import theory
from ..analysis.optimize.gradcheck import gradient_check
from .command import computing_command
from .outputs import Outputs
from .shared_options import OptionValue, parameter_names, plot_option, start_option, system_options
from .summary import Summary
from .systems import describe


@computing_command
@system_options("NUMBER")
@click.option(
    "--parameters",
    metavar="NAMES",
    help="The derivatives to check, such as load1,delta_t.  [default: coupling and loads]",
)
@click.option(
    "--objective",
    type=click.Choice(theory.OBJECTIVES),
    default="efficiency",
    show_default=True,
    help="What to differentiate. There is no a or c for the power.",
)
@start_option
@plot_option
def gradcheck(
    parameters: str | None,
    objective: str,
    start: str | None,
    picture: str | None,
    **options: OptionValue,
) -> Summary:
    """Check the optimum formula, and the simulation's gradient.

    \b
    a. The quasilinear efficiency is stationary at the formula's load.
    b. jax.grad agrees with finite differences, at the given loads and coupling.
    c. How far the simulation's best load lies from the formula's.

    Exits with status 1 if a or b fails.

    \b
      jaxstirling gradcheck --coupling 1.6e-5 --plot check.png
    """
    described = describe(options)
    outputs = Outputs(None, picture, described.files)
    names = None if parameters is None else parameter_names(parameters)
    check = gradient_check(
        described.single(), start or "drifting", parameters=names, objective=objective
    )
    outputs.write(check)
    entries = {"passed": check.passed} | dataclasses.asdict(check)
    del entries["curves"]
    return outputs.summary(entries, [repr(check)], failed=not check.passed)
