"""log det K = log det (U U')⁻¹ + tr log(U'KU), the trace by stochastic Lanczos quadrature.

The quadrature is that of Ubaru, Chen and Saad (2017), SIAM J. Matrix Anal. Appl. 38, 1075–1099, on
the random signs of Hutchinson (1989), Commun. Stat. Simul. Comput. 18, 1059–1076. Its tridiagonal
matrices come from the steps of conjugate gradients: Saad (2003), Iterative Methods for Sparse
Linear Systems, section 6.7.3.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.special
from numpy.typing import NDArray

from nsgrid._native import core
from nsgrid._util.checks import Array
from nsgrid.linalg._layout import Layout
from nsgrid.linalg._system import Solved, System, to_panels

Signs = NDArray[np.int8]

# With the Vecchia factor a solve takes tens of iterations, so one that needs more is failing.
MOST_ITERATIONS = 1000
# Probes are added until the log-determinant has this standard error, or they hold this many pixels,
# or they have taken this many pixel-iterations. The error is small beside the difference of 2
# that one parameter makes to AIC, and the two limits keep the cost to a second or two.
_WANTED_ERROR = 0.3
_MOST_PROBED_PIXELS = 2_000_000
_MOST_WORK = 4e7
# At the end of a fit, the work is held to that of a few of its evaluations.
_QUICK_WORK = 2.5e6
# Beyond this, a fit takes over a gigabyte, and memory matters more than the last of the speed.
_MOST_SHARING_CELLS = 3_000_000
# On a tiny grid, the cost of each call would outweigh the pixels' own.
_MOST_PROBES = 1024
# Fewer estimates agree by chance too often for their spread to be a reason to stop.
_LEAST_SPARE = 12


def likelihood_tolerance(layout: Layout) -> float:
    """The relative energy error at which a solve moves a log-likelihood by under 0.01."""
    return min(1e-3, math.sqrt(0.02 / layout.n_observed))


def solves_at_once(layout: Layout) -> int:
    """Solves that share a pass through the factor are quicker, but each holds its own vectors."""
    return core.LANES if layout.grid.size <= _MOST_SHARING_CELLS else 1


def draw_signs(layout: Layout, count: int, rng: np.random.Generator) -> Signs:
    """Rademacher fields. A second call continues where a larger first call would have."""
    size = layout.grid.size
    bits = [np.frombuffer(rng.bytes(-(-size // 8)), np.uint8) for _ in range(count)]
    signs = 2 * np.unpackbits(np.array(bits), axis=1, count=size).view(np.int8) - 1
    return signs * layout.observed.ravel()


def colour(system: System, signs: Signs) -> Array:
    """Panels of probes z = U⁻ᵀe, whose covariance (U U')⁻¹ is close to K."""
    panels = to_panels(signs)
    system.factor.colour(panels, system.layout.threads)
    if system.stripes:
        for panel in panels:
            panel[...] = system.stripes.add(panel.T).T
    return panels


def solve_probes(
    system: System, panels: Array, count: int, iterations: int = MOST_ITERATIONS
) -> Iterator[tuple[Array, Solved]]:
    """A few probes at a time, and their cold solves, which double as Lanczos runs on U'KU."""
    width = solves_at_once(system.layout)
    for first in range(0, count, width):
        panel, lane = divmod(first, core.LANES)
        probes = np.ascontiguousarray(panels[panel].T[lane : lane + min(width, count - first)])
        solved = system.solve(
            probes,
            likelihood_tolerance(system.layout),
            max_iterations=iterations,
            in_energy=True,
            keep_steps=True,
        )
        if system.stripes:
            solved = replace(solved, surplus=system.stripes.surplus(probes, system.multiply))
        yield probes, solved.checked()


def trace_terms(solved: Solved, n: int) -> list[float]:
    """e' log(U'KU) e for each probe, less e'(U'KU − I)e.

    Each column of U has unit variance under K, so what is taken off has mean zero. It is also most
    of the probes' noise, since log(A) is close to A − I.
    """
    assert solved.steps is not None
    terms = []
    for steps, count in zip(solved.steps, solved.iterations, strict=True):
        alpha, beta = steps[:count].T
        diagonal = 1 / alpha
        diagonal[1:] += beta[1:] / alpha[:-1]
        nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, np.sqrt(beta[1:]) / alpha[:-1])
        terms.append(n * float((vectors[0] ** 2 * np.log(nodes)).sum() - (diagonal[0] - 1)))
    return np.add(terms, solved.surplus).tolist()


@dataclass(frozen=True)
class LogDeterminant:
    #: One unbiased estimate from each probe.
    estimates: Array

    @property
    def value(self) -> float:
        return float(self.estimates.mean())

    @property
    def error(self) -> float:
        count = len(self.estimates)
        return float(self.estimates.std(ddof=1)) / math.sqrt(count) if count > 1 else math.inf


def log_determinant(
    system: System,
    rng: np.random.Generator,
    known: Sequence[float] | Array = (),
    *,
    quick: bool = False,
) -> LogDeterminant:
    """Add to the `known` estimates, which came from earlier draws of `rng`, until precise."""
    layout, estimates, work = system.layout, list(known), 0
    most = min(_MOST_PROBED_PIXELS // layout.grid.size, _MOST_PROBES)
    most_work, fewest = (_QUICK_WORK, core.LANES - 1) if quick else (_MOST_WORK, 2 * core.LANES)

    def precise() -> bool:
        spare, error = len(estimates) - 1, LogDeterminant(np.array(estimates)).error
        if spare < _LEAST_SPARE:
            return False
        # The error, at the upper end of its own 90% interval.
        return error**2 * spare < _WANTED_ERROR**2 * scipy.special.chdtri(spare, 0.95)

    while len(estimates) < fewest or (len(estimates) < most and work < most_work and not precise()):
        panels = colour(system, draw_signs(layout, core.LANES, rng))
        for _, solved in solve_probes(system, panels, core.LANES):
            estimates += [system.factor_logdet + t for t in trace_terms(solved, layout.n_observed)]
            work += layout.grid.size * int(solved.iterations.sum())
    return LogDeterminant(np.array(estimates))
