"""What a joint fit is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg

from nsgrid._derived import Derived
from nsgrid._joint._inputs import TallFrame, build_stack_problem
from nsgrid._parts import Parts
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array, Labels
from nsgrid.estimation import (
    JointEstimate,
    Parameter,
    Problem,
    Regression,
    Settings,
    correlation_parameter,
    estimate_jointly,
    log_normal_parameter,
    normal_parameter,
    regression_of,
    term_key,
)
from nsgrid.kernels import Description, coregional_terms, marginal, parameters_of
from nsgrid.linalg import Model, StackLayout, with_gaps_at
from nsgrid.prediction import region_levels

#: The lag at which summaries and figures show the correlation of the detail. At a lag of 1, it
#: depends much on how the noise is told from a rough process.
DETAIL_LAG = 4


@dataclass(frozen=True, eq=False)
class _LayerParts(Parts):
    """One layer under its own share of a joint model, as far as checks and figures need it."""

    own_residuals: Array = field(kw_only=True)

    @property
    def residuals(self) -> Array:
        return self.own_residuals.copy()


@dataclass(frozen=True, eq=False)
class JointParts(Parts):
    """Its grids are tall, with the layers one below another, but for `regions`."""

    estimate: JointEstimate
    frame: TallFrame

    @property
    def layout(self) -> StackLayout:
        return regression_of(self.problem).layout

    @property
    def names(self) -> tuple[str, ...]:
        return self.frame.stack.names

    @property
    def regions(self) -> Labels:
        return super().regions[: self.layout.shape[1]]

    @property
    def descriptions(self) -> Mapping[str, Description]:
        found: dict[str, Description] = {}
        for process, kernel in enumerate(self.estimate.model):
            for i, term in enumerate(terms := coregional_terms(kernel)):
                for name, description in parameters_of(term.kernel).items():
                    key = f"{term_key(process, i, len(terms))}.{name}"
                    found |= {
                        key + end: description for end in ("", *map("[{}]".format, self.names))
                    }
        return found

    def refitted(self, regions: Labels, pattern: Model) -> JointEstimate:
        old, regression, shape = self.layout, self.problem.regression, self.layout.shape
        layout = StackLayout(
            old.plane.grid,
            old.observed.reshape(shape),
            regions=regions,
            n_local=old.n_local,
            threads=old.threads,
        )
        covariates = {name: grid.reshape(shape) for name, grid in regression.covariates.items()}
        problem = build_stack_problem(
            self.problem.y.reshape(shape), covariates, regression.mean, layout, pattern, self.names
        )
        settings = Settings(seed=self.estimate.seed)
        return estimate_jointly(problem, pattern, settings, start=self.estimate.model)

    def layer(self, i: int) -> Parts:
        shape = self.layout.shape
        layout = with_gaps_at(self.layout, self.layout.observed.reshape(shape)[i])
        residuals = self.residuals.reshape(shape)[i]
        scale = float(np.abs(residuals[layout.observed]).max()) or 1.0
        y = self.problem.y.reshape(shape)[i]
        model = tuple(kernel and marginal(kernel, i) for kernel in self.estimate.model)
        return _LayerParts(
            Problem(y, Regression(layout, {}, "zero"), np.zeros(0), scale),
            replace(self.estimate, model=model),
            self.frame.stack.frame,
            own_residuals=residuals,
        )

    @cached_property
    def correlations(self) -> tuple[Array, Array]:
        """`[region, k, l]`, and their standard errors."""
        quantities, count = self.estimate.quantities, len(self.names)
        n_regions, (a, b) = max(self.layout.n_local, 1), np.triu_indices(count, 1)
        values, errors = np.ones((n_regions, count, count)), np.zeros((n_regions, count, count))
        spread = np.sqrt(np.maximum(np.diag(quantities.covariance), 0))
        for out, flat in ((values, quantities.values), (errors, spread)):
            out[:, a, b] = out[:, b, a] = flat.reshape(n_regions, -1)[:, : len(a)]
        return values.clip(-1, 1), errors

    @cached_property
    def of_covariance(self) -> dict[str, Parameter]:
        """The derived quantities that need no solve."""
        quantities = self.estimate.quantities
        errors = np.sqrt(np.maximum(np.diag(quantities.covariance), 0))
        return {
            name: (correlation_parameter if is_correlation(name) else log_normal_parameter)(*pair)
            for name, *pair in zip(quantities.names, quantities.values, errors, strict=True)
        }

    @cached_property
    def derived(self) -> Derived:
        quantities, count = self.estimate.quantities, len(self.names)
        groups = count * self.regions + np.arange(count)[:, None, None]
        levels, covariance = region_levels(self.problem, self.estimate, groups)
        names = [f"region[{i // count}].level[{self.names[i % count]}]" for i in range(len(levels))]
        described = map(normal_parameter, levels, np.sqrt(np.maximum(np.diag(covariance), 0)))
        found = self.of_covariance | dict(zip(names, described, strict=True))
        order = sorted(found, key=lambda name: int(name[len("region[") : name.index("]")]))
        return Derived(
            {name: found[name] for name in order},
            {name: i for i, name in enumerate(found)},
            np.concatenate([quantities.values, levels]),
            scipy.linalg.block_diag(quantities.covariance, covariance),
        )


def is_correlation(name: str) -> bool:
    return name.partition(".")[2].startswith("correlation")
