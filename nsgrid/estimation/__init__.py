"""Maximum likelihood by the stochastic score: objectives, solvers and standard errors."""

from nsgrid.estimation._estimate import PROBE_DESIGNS, SOLVERS, Settings, estimate
from nsgrid.estimation._parameters import term_key
from nsgrid.estimation._problem import MEANS, Problem, Regression
from nsgrid.estimation._record import Estimate
from nsgrid.estimation._search import approximate
from nsgrid.estimation._selection import choose_shared
from nsgrid.estimation._uncertainty import Parameter, on_normal_scale

__all__ = [
    "MEANS",
    "PROBE_DESIGNS",
    "SOLVERS",
    "Estimate",
    "Parameter",
    "Problem",
    "Regression",
    "Settings",
    "approximate",
    "choose_shared",
    "estimate",
    "on_normal_scale",
    "term_key",
]
