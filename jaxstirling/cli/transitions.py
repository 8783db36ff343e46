"""`jaxstirling transitions`."""

import click

from ..analysis.bifurcations.transitions import transitions as find_transitions
from ..model.loads import CONSTANT, LOAD_LAWS
from .command import computing_command
from .outputs import Outputs, plotting
from .shared_options import OptionValue, output_options, system_options
from .summary import Summary, records, table
from .systems import describe


@computing_command
@system_options(coupling=None)
@output_options
@click.option(
    "--variable",
    metavar="NAMES",
    help="The picture's curves, such as backward,forward_start.  [default: K_bd and K_fd, with "
    "their estimates]",
)
def transitions(
    output: str | None,
    picture: str | None,
    variable: str | None,
    **options: OptionValue,
) -> Summary:
    """The couplings at which the engines stop drifting, and unlock.

    "backward" is K_bd, below which they cannot stay locked. "forward" is K_fd, where the last
    drifting motion ends; above "forward_upper" no start drifted. The drifting start locks between
    "forward_lower" and "forward_start". An AXIS is a number, a list a,b,c, or
    first:last:count[:log].

    \b
      jaxstirling transitions --load1 0 --load2 0:2e-5:11 --plot regions.png
      jaxstirling transitions --engines 5 --network ring
    """
    described = describe(options)
    outputs, axes = Outputs(output, picture, described.files), list(described.axes)
    outputs.require_axes(described.axes, 1, 1)
    outputs.require_picture(variable)
    if variable is not None:
        plotting().regions.chosen_curves(variable, list(plotting().regions.CURVES))
    result = find_transitions(described.system, **described.values)
    outputs.write(result, variable=variable)
    members = records(result, [str(name) for name in result.data_vars], axes)
    lines = table(
        members,
        [*axes, "backward", "forward", "forward_lower", "forward_start", "forward_upper", "status"],
    )
    if any(member["status"] == "resonant" for member in members):
        lines.append(
            "Resonant: motions whose speeds keep a ratio such as 2:1 outlast the plain one."
        )
    if kinds := {member["backward_kind"] for member in members} - {"fold", "none", "unknown"}:
        lines.append(
            f"Some locked orbits turn unstable before they fold: {', '.join(sorted(kinds))}."
        )
    if result.attrs["unit_system"] == "SI":
        load_unit = LOAD_LAWS[result.attrs.get("load_law", CONSTANT.name)].si_unit
        lines.insert(0, f"Couplings are in N m, and loads in {load_unit}.")
    return outputs.summary({"transitions": members} if axes else members[0], lines)
