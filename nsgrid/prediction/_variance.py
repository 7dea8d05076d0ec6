"""The kriging variance of every pixel, from a local predictor and a few simulated fields.

The local predictor's error is the exact one's plus an independent *excess*. Its variance is known,
and that of the excess is small, so a rough estimate of the latter gives a close one of the rest.
Variances from simulated errors are as in Guinness (2018), Technometrics 60, 415–429; here the
local predictor serves as a control variate. Where the excess is slight, the preconditioner's own
draws are exact enough to measure it, and cost far less than the model's.
"""

import math
import warnings

import numpy as np

from nsgrid._native import core
from nsgrid._util.checks import Array, Mask
from nsgrid._util.progress import Report
from nsgrid.linalg import colour, draw_signs, make_sampler
from nsgrid.prediction._cokriging import CoKriging, LocalCoKriging
from nsgrid.prediction._kriging import Kriging, without_nuggets
from nsgrid.prediction._local import LocalKriging

# Relative errors of the standard deviations: the RMS that is aimed at; that of the worst pixel,
# while the simulated fields hold few pixels in all; and the RMS that the user must be told of.
# About 1% is far below what estimating the kernel adds, and the cost grows as its inverse square.
_GOAL = 0.012
_CHEAP_GOAL, _CHEAP_FIELDS, _CHEAP_PIXELS = 0.004, 400, 2**20
_POOR = 0.05
# Fields stop when they have reached both of these, and are held in memory a batch at a time.
# The first two bound the time where the goal is out of reach; a batch's grids take 32 MB.
_MOST_FIELDS, _MOST_PIXELS = 128, 2**24
_BATCH_PIXELS = 2**21
# Errors in a sample or a solve change the excess by this share of itself, so they can be large.
_TOLERANCE = 0.03
# Probes serve if they reach the goal, no pixel's excess is over this share of the local predictor's
# variance, and their solves take at most this many iterations.
_SLIGHT_EXCESS, _FEW_ITERATIONS = 0.4, 3


def kriging_variance(kriging: Kriging, targets: Mask, *, noise: bool, report: Report) -> Array:
    """A flat grid that is 0 but at `targets`. With `noise`, those must be gaps."""
    size = kriging.layout.grid.size
    out = np.zeros(size)
    if not targets.any():
        return out
    local = (
        LocalCoKriging(kriging, targets, noise)
        if isinstance(kriging, CoKriging)
        else LocalKriging(kriging, targets)
    )
    cheap_fields = min(_CHEAP_FIELDS, _CHEAP_PIXELS // size)
    if noise and isinstance(local, LocalKriging) and cheap_fields < 4 * core.LANES:
        report("Estimating the uncertainty", 0)
        if (variances := _from_probes(kriging, local)) is not None:
            out[local.pixels] = variances
            return out
    simulation = _Simulation(kriging, local, noise)
    most = max(_MOST_FIELDS, min(_MOST_PIXELS // size, 4096))
    wanted = core.LANES
    while simulation.count < wanted:
        report("Estimating the uncertainty", simulation.count / wanted)
        count = min(wanted - simulation.count, max(_BATCH_PIXELS // size, 1))
        simulation.add(core.LANES * math.ceil(count / core.LANES))
        variances, spreads = simulation.estimate()
        spread = math.sqrt(np.mean(spreads**2))
        cheap = min((spreads.max() / _CHEAP_GOAL) ** 2, cheap_fields)
        wanted = min(math.ceil(max((spread / _GOAL) ** 2, cheap)), most)
    if (error := spread / math.sqrt(simulation.count)) > _POOR:
        warnings.warn(
            f"The standard deviations have a random error of about {error:.0%}, because each "
            "prediction averages very many noisy pixels. The means are exact. Smooth the std "
            "map, or predict a smaller part of the grid.",
            RuntimeWarning,
            stacklevel=4,
        )
    out[local.pixels] = variances
    return out


def _from_probes(kriging: Kriging, local: LocalKriging) -> Array | None:
    """The variances in the gaps from one panel of probes, or None if they would be too rough.

    The excess depends on the data only through K⁻¹ times them, whose covariance is K⁻¹. A probe z
    has the covariance M⁻¹ of the preconditioner. Mz and K⁻¹z then err in opposite ways, so their
    mean has the right covariance to second order.
    """
    system, signs = kriging.system, draw_signs(kriging.layout, core.LANES, np.random.default_rng(0))
    probes = np.ascontiguousarray(colour(system, signs)[0].T)
    solved = system.solve(probes, _TOLERANCE, max_iterations=_FEW_ITERATIONS, in_energy=True)
    if not solved.converged:
        return None
    fitted = kriging.spread((solved.x + system.precondition(probes)) / 2)
    bounds, predictions = local(fitted)
    bounds += kriging.nuggets[local.pixels]
    excess = np.mean((predictions - fitted[:, local.pixels]) ** 2, axis=0)
    shares = np.divide(excess, bounds, out=np.zeros_like(excess), where=bounds > 0)
    error = math.sqrt(np.mean(shares**2) / (2 * len(probes)))
    return bounds * (1 - shares) if error <= _GOAL and shares.max() <= _SLIGHT_EXCESS else None


class _Simulation:
    """Sums of squares, over simulated fields, of the exact predictor's error and of the excess."""

    def __init__(self, kriging: Kriging, local: LocalKriging | LocalCoKriging, noise: bool) -> None:
        self._kriging = kriging
        self._local = local
        self._noise = noise
        model = kriging.model if noise else without_nuggets(kriging.model)
        self._sampler = make_sampler(kriging.whole, model, _TOLERANCE)
        self._rng = np.random.default_rng(0)
        self._errors, self._excesses, self._bounds = np.zeros((3, len(local.pixels)))
        self.count = 0

    def add(self, count: int) -> None:
        kriging, pixels = self._kriging, self._local.pixels
        grids = np.empty((2 * count, kriging.layout.grid.size))
        data, fitted = grids[:count], grids[count:]
        truths, exact = np.empty((2, count, len(pixels)))
        for i, grid in enumerate(self._sampler.draw(count, self._rng)):
            data[i] = grid.ravel()
            truths[i] = data[i, pixels]
            if not self._noise:
                data[i] += kriging.draw_noise(1, self._rng)[0]
        for first in range(0, count, core.LANES):
            part = slice(first, first + core.LANES)
            solutions = kriging.solve(data[part], _TOLERANCE)
            fitted[part] = kriging.spread(solutions)
            exact[part] = fitted[part, pixels]
            if not self._noise:
                exact[part] -= kriging.noise_times(solutions)[:, pixels]

        # The excess is taken on `fitted`, the data that the rough solutions are exact for.
        self._bounds, predictions = self._local(grids)
        excesses = predictions[count:] - exact
        self._errors += ((truths - predictions[:count] + excesses) ** 2).sum(axis=0)
        self._excesses += (excesses**2).sum(axis=0)
        if self._noise:
            self._bounds += kriging.nuggets[pixels]
        self.count += count

    def estimate(self) -> tuple[Array, Array]:
        """The variances, and the relative error of their roots had there been one field."""
        excess = np.minimum(self._excesses / self.count, self._bounds)
        share = np.divide(excess, self._bounds, out=np.zeros_like(excess), where=self._bounds > 0)
        # The plain mean square and the bound less the excess are independent: weigh by precision.
        weight = share**2 / (share**2 + (1 - share) ** 2)
        variances = weight * self._errors / self.count + (1 - weight) * (self._bounds - excess)
        return np.minimum(variances, self._bounds), np.sqrt(weight / 2)
