import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import jaxstirling as js

NAN = np.nan
# Rounded from a pair with load1 = 0. The last two rows are made up.
COLUMNS = (
    "load2",
    "backward",
    "forward_lower",
    "forward_start",
    "forward",
    "speed_ratio",
    "status",
)
ROWS = [
    (0, 0, 0, 0, 0, NAN, "always_locked"),
    (2.5e-6, 1.25e-6, 2.06e-6, 2.06e-6, 2.06e-6, 1.01, "bistable"),
    (1.5e-5, 7.5e-6, 6.47e-5, 6.49e-5, 6.49e-5, 1.07, "bistable"),
    (1.75e-5, 8.75e-6, 8.65e-5, 8.71e-5, 1.075e-3, 2, "resonant"),
    (2e-5, 1e-5, 1.11e-4, 1.11e-4, 1.018e-3, 2, "resonant"),
    (2.5e-5, 1.25e-5, NAN, NAN, NAN, NAN, "unresolved"),
    (3e-5, 1.5e-5, 2e-4, 2e-4, 2e-4, 1.3, "stalls"),
]


@pytest.fixture
def found():
    columns = zip(COLUMNS, zip(*ROWS, strict=True), strict=True)
    found = xr.Dataset({name: ("load2", list(values)) for name, values in columns})
    return found.assign_coords(load1=0.0).assign_attrs(kind="transitions", engines=2)


def painted(ax, coupling, load):
    return [
        bars.get_label()
        for bars in ax.containers
        if any(bar.get_bbox().contains(coupling, load) for bar in bars)
    ]


def test_only_what_is_known_is_painted(found):
    (ax,) = js.plot.result(found).axes
    assert ax.get_xscale() == "log"
    for coupling, load, expected in [
        (1e-6, 0, ["locked"]),
        (1e-6, 2.5e-6, ["drifting"]),
        (1.5e-6, 2.5e-6, ["bistable"]),
        (3e-6, 2.5e-6, ["locked"]),
        (7e-7, 1.5e-6, []),  # between two members
        (5e-4, 1.625e-5, []),
        (5e-4, 2e-5, ["drifts in places"]),
        (5e-4, 2.5e-5, []),
        (5e-4, 3e-5, []),
    ]:
        assert painted(ax, coupling, load) == expected


def test_chosen_curves_go_into_given_axes_and_do_not_bridge_a_jump(found):
    _, ax = plt.subplots(figsize=(3.4, 3.4), layout="constrained")
    assert js.plot.transitions(found.isel(load2=slice(5)), "forward,forward_start", ax) is ax
    forward, from_start = (line.get_xdata() for line in ax.lines[:2])
    np.testing.assert_equal(forward, [NAN, 2.06e-6, 6.49e-5, NAN, 1.075e-3, 1.018e-3])
    np.testing.assert_equal(from_start, [NAN, *found.forward_start.values[1:5]])
    ax.figure.canvas.draw()
    legend = ax.get_legend().get_window_extent()
    assert legend.x0 >= 0 and legend.y0 >= 0 and legend.x1 <= ax.figure.bbox.x1
    with pytest.raises(ValueError, match="Did you mean 'forward_start'"):
        js.plot.result(found, "forward_strat")
