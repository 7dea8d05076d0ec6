"""Residuals without the cliffs that each region's own regression cuts into them."""

import numpy as np
import scipy.fft

from nsgrid._data.labels import fill_from_nearest
from nsgrid._parts import Parts
from nsgrid._util.checks import Array


def seamless_residuals(fit: Parts) -> Array:
    """y − Xβ, plus the smoothest surface that jumps at the boundaries as Xβ does; with mean 0.

    What is left at a boundary is then the data's own step, less the covariates' steps times the
    mean of the two regions' slopes. This is stitching in the gradient domain: Pérez, Gangnet and
    Blake (2003), ACM Transactions on Graphics 22, 313–318.
    """
    residuals, regression, regions = fit.residuals, fit.problem.regression, fit.regions
    if regression.n_groups > 1:
        lines = (regression.to_user @ fit.estimate.coefficients).reshape(regression.n_groups, -1)
        columns = [np.ones(regions.shape)]
        columns += [fill_from_nearest(x, np.isnan(x)) for x in regression.covariates.values()]
        divergence = np.zeros(regions.shape)
        for a, b in (np.s_[:-1], np.s_[1:]), (np.s_[:, :-1], np.s_[:, 1:]):
            jumps = sum(
                (line[regions[b]] - line[regions[a]]) * (x[a] + x[b]) / 2
                for line, x in zip(lines.T, columns, strict=True)
            )
            divergence[b] += jumps
            divergence[a] -= jumps
        down, across = (4 * np.sin(np.pi * np.arange(n) / (2 * n)) ** 2 for n in regions.shape)
        laplacian = down[:, None] + across
        laplacian[0, 0] = np.inf
        residuals += scipy.fft.idctn(scipy.fft.dctn(divergence) / laplacian)
    return residuals - np.nanmean(residuals)
