"""Plain dense algebra from the formulas in docs/conventions.md. It shares no code with nsgrid."""

import math

import numpy as np
import scipy.linalg
from scipy import special

import nsgrid


def embedded_length(n, factor=1.25):
    if n == 1:
        return 1
    m = math.ceil(factor * n - 1e-9)
    while m % 2 or 30**20 % m:
        m += 1
    return m


def torus_of(shape, embedding):
    if np.ndim(embedding):
        return tuple(embedding)
    return tuple(embedded_length(n, embedding) for n in shape)


def spectrum(k, torus, spacing=1):
    dy, dx = np.broadcast_to(spacing, 2)
    a, b, c, s = k.range, k.anisotropy * k.range, math.cos(k.angle), math.sin(k.angle)
    axx = (a * a * c * c + b * b * s * s) / dx**2
    ayy = (a * a * s * s + b * b * c * c) / dy**2
    axy = (a * a - b * b) * s * c / (dx * dy)
    u, v = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(m) for m in torus), indexing="ij")
    base = 1 + 4 * ayy * np.sin(u / 2) ** 2 + 4 * axx * np.sin(v / 2) ** 2
    g = (base + 2 * axy * np.sin(u) * np.sin(v)) ** (-1 - k.smoothness)
    return k.variance * g / g.mean() + (k.nugget or 0)


def lag_table(kernel, shape, spacing=1, embedding=1.25):
    """table[dy, dx], which negative lags index from the end."""
    dy, dx = np.meshgrid(*(np.r_[0:n, 1 - n : 0] for n in shape), indexing="ij")
    y, x = dy * np.broadcast_to(spacing, 2)[0], dx * np.broadcast_to(spacing, 2)[1]
    table = np.zeros(dy.shape)
    for k in kernel.terms:
        if isinstance(k, nsgrid.QuasiMatern):
            table += np.fft.ifft2(spectrum(k, torus_of(shape, embedding), spacing)).real[dy, dx]
            continue
        if isinstance(k, nsgrid.Stationary):
            table += k.function(y, x)
        else:
            c, s, nu = math.cos(k.angle), math.sin(k.angle), k.smoothness
            d = np.hypot(c * x + s * y, (c * y - s * x) / k.anisotropy) / k.range
            d[0, 0] = 1
            correlation = 2 ** (1 - nu) / special.gamma(nu) * d**nu * special.kv(nu, d)
            correlation[0, 0] = 1
            table += k.variance * correlation
        table[0, 0] += k.nugget or 0
    return table


def covariance(
    shape,
    *,
    shared=None,
    local=(),
    regions=None,
    weights=None,
    observed=None,
    spacing=1,
    embedding=1.25,
):
    """The matrix that nsgrid.Covariance stands for, from the same arguments."""
    rows, columns = np.nonzero(np.ones(shape) if observed is None else observed)
    if weights is None:
        weights = [np.equal(regions, k) for k in range(len(local))]
    out = np.zeros((len(rows), len(rows)))
    for kernel, weight in zip([shared, *local], [np.ones(shape), *weights], strict=True):
        if kernel is not None:
            w = weight[rows, columns]
            at = np.flatnonzero(w)
            table = lag_table(kernel, shape, spacing, embedding)
            lags = rows[at, None] - rows[at], columns[at, None] - columns[at]
            out[np.ix_(at, at)] += np.outer(w[at], w[at]) * table[lags]
    return out


def gls(K, y, X):
    """(coefficients, their covariance)."""
    solved = np.linalg.solve(K, X)
    spread = np.linalg.inv(X.T @ solved)
    return spread @ solved.T @ y, spread


def log_likelihood(K, y, X=None):
    """The full Gaussian log-likelihood, at the best coefficients of X."""
    factor = scipy.linalg.cholesky(K, lower=True)
    white = scipy.linalg.solve_triangular(factor, y, lower=True)
    if X is not None and X.shape[1]:
        design = scipy.linalg.solve_triangular(factor, X, lower=True)
        white = white - design @ np.linalg.lstsq(design, white, rcond=None)[0]
    return -np.log(np.diag(factor)).sum() - white @ white / 2 - len(y) * math.log(2 * math.pi) / 2
