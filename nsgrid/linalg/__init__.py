"""The covariance operator, its preconditioners, solves, samples and log-determinant."""

from nsgrid.linalg._covariance import Covariance, covariance_of
from nsgrid.linalg._joint import NOISE, Direction, JointSystem, Table, make_sampler, make_system
from nsgrid.linalg._layout import Box, Layout, as_observed, as_regions, as_weights
from nsgrid.linalg._logdet import (
    MOST_ITERATIONS,
    Signs,
    colour,
    draw_signs,
    likelihood_tolerance,
    log_determinant,
    solve_probes,
    solves_at_once,
    trace_terms,
)
from nsgrid.linalg._pcg import Solution, pcg
from nsgrid.linalg._sampling import Sampler
from nsgrid.linalg._stack_layout import (
    StackLayout,
    check_layer_count,
    plane_of,
    with_gaps_at,
    without_gaps,
)
from nsgrid.linalg._stencils import Stencils
from nsgrid.linalg._system import PRECONDITIONERS, ConvergenceError, Model, System, to_panels
from nsgrid.linalg._tabulated import Spectrum, TabulatedSystem

__all__ = [
    "MOST_ITERATIONS",
    "NOISE",
    "PRECONDITIONERS",
    "Box",
    "ConvergenceError",
    "Covariance",
    "Direction",
    "JointSystem",
    "Layout",
    "Model",
    "Sampler",
    "Signs",
    "Solution",
    "Spectrum",
    "StackLayout",
    "Stencils",
    "System",
    "Table",
    "TabulatedSystem",
    "as_observed",
    "as_regions",
    "as_weights",
    "check_layer_count",
    "colour",
    "covariance_of",
    "draw_signs",
    "likelihood_tolerance",
    "log_determinant",
    "make_sampler",
    "make_system",
    "pcg",
    "plane_of",
    "solve_probes",
    "solves_at_once",
    "to_panels",
    "trace_terms",
    "with_gaps_at",
    "without_gaps",
]
