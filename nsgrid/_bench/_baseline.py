"""The paper's method in plain SciPy on one thread: what nsgrid's speed is measured against."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator, cg

from nsgrid._data.geometry import Geometry, Pair
from nsgrid._util.cached import cached_property
from nsgrid._util.checks import Array
from nsgrid.datasets import Scene
from nsgrid.kernels import QuasiMatern

_MOST_ITERATIONS = 10_000


def unit_of_time(shape: Pair) -> Callable[[], Array]:
    """The work that takes 1 U: one SciPy convolution on the grid's embedding."""
    torus, rng = Geometry.of(shape).torus, np.random.default_rng(0)
    x, f = rng.standard_normal(shape), rng.random((torus[0], torus[1] // 2 + 1))
    return lambda: scipy.fft.irfft2(f * scipy.fft.rfft2(x, torus), torus)


def _spectrum(kernel: QuasiMatern, torus: Pair) -> Array:
    """Of an isotropic kernel of numbers, at the frequencies of `rfft2`."""
    assert kernel.variance and kernel.range and kernel.smoothness and kernel.anisotropy == 1
    down, across = (np.sin(np.pi * scipy.fft.fftfreq(m)) ** 2 for m in torus)
    g = (1 + 4 * kernel.range**2 * (down[:, None] + across)) ** (-1 - kernel.smoothness)
    return kernel.variance / g.mean() * g[:, : torus[1] // 2 + 1] + (kernel.nugget or 0)


class Baseline:
    """A scene's covariance, at one whole convolution for each process."""

    def __init__(self, scene: Scene) -> None:
        self._shape: Pair = scene.regions.shape[0], scene.regions.shape[1]
        self._torus = Geometry.of(self._shape).torus
        self._spectra = [_spectrum(kernel, self._torus) for kernel in (scene.shared, *scene.local)]
        self._masks = [scene.regions == k for k in range(len(scene.local))]
        self._pixels = None if scene.observed.all() else np.flatnonzero(scene.observed)

    def _convolve(self, spectrum: Array, field: Array) -> Array:
        transform = scipy.fft.rfft2(field, self._torus)
        transform *= spectrum
        whole = scipy.fft.irfft2(transform, self._torus, overwrite_x=True)
        return whole[: self._shape[0], : self._shape[1]]

    def _apply(self, shared: Array | None, local: list[Array], x: Array) -> Array:
        field = x.reshape(self._shape) if self._pixels is None else np.zeros(self._shape)
        if self._pixels is not None:
            field.ravel()[self._pixels] = x
        out = np.zeros(self._shape) if shared is None else self._convolve(shared, field).copy()
        for spectrum, mask in zip(local, self._masks, strict=True):
            np.add(out, self._convolve(spectrum, field * mask), out=out, where=mask)
        return out.ravel() if self._pixels is None else out.take(self._pixels)

    def __matmul__(self, x: Array) -> Array:
        return self._apply(self._spectra[0], self._spectra[1:], x)

    @cached_property
    def g2(self) -> Callable[[Array], Array]:
        """Σₖ Wₖ Cₖ⁻¹ Wₖ, with Cₖ the circulant of region k's own process."""
        return functools.partial(self._apply, None, [1 / f for f in self._spectra[1:]])

    def solve(self, b: Array, rtol: float) -> tuple[Array, int]:
        """(x, iterations)."""
        K, M = (LinearOperator((len(b),) * 2, f, dtype=float) for f in (self.__matmul__, self.g2))
        steps: list[None] = []
        x, _ = cg(
            K, b, rtol=rtol, M=M, maxiter=_MOST_ITERATIONS, callback=lambda _: steps.append(None)
        )
        return x, len(steps)
