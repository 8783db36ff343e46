"""Where the public names come from. The package imports each when it is first used."""

from .analysis.bifurcations.basins import basins
from .analysis.bifurcations.hysteresis import hysteresis
from .analysis.bifurcations.orbits import locked_branch, locked_orbits
from .analysis.bifurcations.stall import stall_point
from .analysis.bifurcations.transitions import transitions
from .analysis.optimize.gradcheck import gradient_check
from .analysis.optimize.search import optimize, optimize_loads
from .ensemble.benchmark import benchmark
from .ensemble.sweep import sweep
from .files.datasets.store import load, save
from .files.inputs.speed_table import load_measurements
from .files.rigs import load_rig, save_rig
from .lab.fit import fit
from .lab.measurements import Measurements
from .lab.rig import Rig
from .model.dynamics import energy_flows, vector_field
from .model.engines.base import AbstractEngine
from .model.engines.conductance import Engine
from .model.state import Crank, State
from .model.system import System
from .solve.average import average
from .solve.averaging.regime import Regime
from .solve.constant_steps import Adams
from .solve.lyapunov import lyapunov
from .solve.simulate import simulate
