"""Maximum likelihood by the stochastic score: objectives, solvers and standard errors."""

from nsgrid.estimation._calibration import calibrated, denoise, noise_warning
from nsgrid.estimation._denoising import as_noise
from nsgrid.estimation._estimate import PROBE_DESIGNS, SOLVERS, Settings, estimate
from nsgrid.estimation._estimation import Estimation, approximate
from nsgrid.estimation._inputs import (
    FREE,
    build_problem,
    check_covered,
    check_enough_pixels,
    check_has_kernel,
    check_mean,
    has_unknowns,
    least_pixels,
    local_patterns,
    place_by_regions,
    place_by_weights,
    usable_pixels,
)
from nsgrid.estimation._joint_record import (
    JointEstimate,
    Quantities,
    correlation_parameter,
    estimate_jointly,
)
from nsgrid.estimation._least_squares import ROUNDING, Moments, pooled, scaling_of
from nsgrid.estimation._mean import fit_mean, solve_normal
from nsgrid.estimation._objectives import (
    Evaluation,
    ExactObjective,
    VecchiaObjective,
    sample_stencils,
)
from nsgrid.estimation._parameters import Space, term_key
from nsgrid.estimation._problem import MEANS, Problem, Regression, has_variation
from nsgrid.estimation._record import Estimate, NoisyCovariates, summarise
from nsgrid.estimation._scoring import Domain, Maximum, Objective, Secant, maximise
from nsgrid.estimation._search import Objectives, finish, first_solvable, search
from nsgrid.estimation._selection import choose_shared
from nsgrid.estimation._semivariances import LAGS, Semivariances
from nsgrid.estimation._stack_problem import StackRegression, regression_of
from nsgrid.estimation._starts import Variogram, guesses, measure_variograms, resume
from nsgrid.estimation._uncertainty import (
    Parameter,
    log_normal_parameter,
    normal_parameter,
    on_normal_scale,
    variance_parameter,
    vector_covariance,
)

__all__ = [
    "FREE",
    "LAGS",
    "MEANS",
    "PROBE_DESIGNS",
    "ROUNDING",
    "SOLVERS",
    "Domain",
    "Estimate",
    "Estimation",
    "Evaluation",
    "ExactObjective",
    "JointEstimate",
    "Maximum",
    "Moments",
    "NoisyCovariates",
    "Objective",
    "Objectives",
    "Parameter",
    "Problem",
    "Quantities",
    "Regression",
    "Secant",
    "Semivariances",
    "Settings",
    "Space",
    "StackRegression",
    "Variogram",
    "VecchiaObjective",
    "approximate",
    "as_noise",
    "build_problem",
    "calibrated",
    "check_covered",
    "check_enough_pixels",
    "check_has_kernel",
    "check_mean",
    "choose_shared",
    "correlation_parameter",
    "denoise",
    "estimate",
    "estimate_jointly",
    "finish",
    "first_solvable",
    "fit_mean",
    "guesses",
    "has_unknowns",
    "has_variation",
    "least_pixels",
    "local_patterns",
    "log_normal_parameter",
    "maximise",
    "measure_variograms",
    "noise_warning",
    "normal_parameter",
    "on_normal_scale",
    "place_by_regions",
    "place_by_weights",
    "pooled",
    "regression_of",
    "resume",
    "sample_stencils",
    "scaling_of",
    "search",
    "solve_normal",
    "summarise",
    "term_key",
    "usable_pixels",
    "variance_parameter",
    "vector_covariance",
]
