"""Maximum likelihood by the stochastic score: objectives, solvers and standard errors."""

from nsgrid.estimation._estimate import (
    FLOOR_FACTOR,
    FLOOR_RAISES,
    PROBE_DESIGNS,
    SOLVERS,
    Settings,
    estimate,
    if_well_conditioned,
)
from nsgrid.estimation._objectives import (
    Evaluation,
    ExactObjective,
    VecchiaObjective,
    fit_mean,
    sample_stencils,
)
from nsgrid.estimation._objectives import _solve_normal as solve_normal
from nsgrid.estimation._parameters import Space, term_key
from nsgrid.estimation._posing import (
    FREE,
    check_enough_pixels,
    check_has_kernel,
    check_mean,
    has_unknowns,
    local_patterns,
    place_by_regions,
    place_by_weights,
    pose,
    usable_pixels,
    with_nearest_labels,
)
from nsgrid.estimation._problem import MEANS, Problem, Regression
from nsgrid.estimation._record import Estimate, summarise
from nsgrid.estimation._scoring import Maximum, Secant, maximise
from nsgrid.estimation._search import Estimation, approximate, rivals
from nsgrid.estimation._selection import choose_shared
from nsgrid.estimation._starts import Texture, guesses, measure_textures, resume
from nsgrid.estimation._uncertainty import Parameter, on_normal_scale

__all__ = [
    "FLOOR_FACTOR",
    "FLOOR_RAISES",
    "FREE",
    "MEANS",
    "PROBE_DESIGNS",
    "SOLVERS",
    "Estimate",
    "Estimation",
    "Evaluation",
    "ExactObjective",
    "Maximum",
    "Parameter",
    "Problem",
    "Regression",
    "Secant",
    "Settings",
    "Space",
    "Texture",
    "VecchiaObjective",
    "approximate",
    "check_enough_pixels",
    "check_has_kernel",
    "check_mean",
    "choose_shared",
    "estimate",
    "fit_mean",
    "guesses",
    "has_unknowns",
    "if_well_conditioned",
    "local_patterns",
    "maximise",
    "measure_textures",
    "on_normal_scale",
    "place_by_regions",
    "place_by_weights",
    "pose",
    "resume",
    "rivals",
    "sample_stencils",
    "solve_normal",
    "summarise",
    "term_key",
    "usable_pixels",
    "with_nearest_labels",
]
