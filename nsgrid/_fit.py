"""`fit`: check the arguments, find the regions, estimate."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from nsgrid._data.dataarrays import unlabel
from nsgrid._data.geometry import Embedding, Geometry, Spacing
from nsgrid._data.images import as_covariates, as_image, shape_of
from nsgrid._data.lines import line_offsets
from nsgrid._data.periodic import Periodic, as_wraps, wraps_of
from nsgrid._data.stacks import StackFrame, as_stack, is_stack, unlabel_stack
from nsgrid._joint import JointFit, TallFrame, build_stack_problem, usable_values
from nsgrid._native.room import check_room
from nsgrid._parts import Origin
from nsgrid._result import Fit, parts_of
from nsgrid._util.checks import Array, Seed, as_count, as_generator, check_choice, count_threads
from nsgrid._util.memory import bytes_to_fit
from nsgrid._util.progress import Progress, part_of, reporting
from nsgrid.estimation import (
    FREE,
    PROBE_DESIGNS,
    SOLVERS,
    Estimate,
    JointEstimate,
    Problem,
    Settings,
    as_noise,
    build_problem,
    calibrated,
    check_mean,
    choose_shared,
    denoise,
    estimate,
    estimate_jointly,
    local_patterns,
    place_by_regions,
    place_by_weights,
    usable_pixels,
)
from nsgrid.kernels import LINES, Kernel, QuasiMatern, Stripes, check_kernel
from nsgrid.linalg import PRECONDITIONERS, Layout, Model, StackLayout, as_weights, check_layer_count
from nsgrid.partition import Partition, aligned, find_regions

_NOTHING = QuasiMatern(0, 1, 0.5, 0)


def fit(
    y: ArrayLike,
    *,
    covariates: Any = None,
    covariate_noise: Literal["auto"] | Mapping[str, Any] | None = None,
    regions: Literal["auto"] | ArrayLike | Partition | None = "auto",
    weights: ArrayLike | None = None,
    shared: Kernel | Literal["auto"] | None = FREE,
    local: Kernel | Sequence[Kernel] = FREE,
    mean: Literal["regional", "global", "zero"] = "regional",
    spacing: Spacing | None = None,
    embedding: Embedding = 1.25,
    periodic: Periodic = None,
    probes: int = 8,
    probe_design: Literal["whitened", "independent", "dependent"] | None = None,
    solver: Literal["scoring", "paper"] = "scoring",
    preconditioner: str = "vecchia",
    start: Fit | None = None,
    rng: Seed = 0,
    threads: int | None = None,
    progress: Progress = None,
) -> Fit:
    """Fit a shared process, a local process in each region and a regression, by maximum likelihood.

    Parameters
    ----------
    y : (rows, columns) array, or a stack (layers, rows, columns)
        NaN or a mask marks a gap. For a DataArray, the fit's grids are DataArrays too. A stack, of
        at most 12 layers, may also be a list or a dict of grids. Its layers share one
        partition, and each variance and nugget becomes a matrix between them.
    covariates : a grid, a stack of grids (named x0, x1, …) or a dict of grids
        A pixel that lacks a covariate is left out of the fit, with a warning.
    covariate_noise : None, "auto" or a dict
        White noise in a covariate biases its slopes. None takes the covariates as exact, and "auto"
        estimates each one's noise in each region. A dict gives, by name, the noise's variance, a
        list of one for each region, or "auto". The fit is then on the denoised covariates, and the
        slopes' intervals include the uncertainty of the denoising. It is not for a stack.
    regions : "auto", labels, a Partition, or None
        "auto" calls `find_regions`. None fits a stationary model: `shared` and a global mean.
    weights : (q, rows, columns) array
        Any real weights for the local processes, in place of regions. The mean is then global.
    shared : kernel, "auto" or None
        In a kernel, a number is held and None is estimated. "auto" adds anisotropy and further
        scales while BIC improves.
    local : kernel or list of kernels
        One as the pattern for every region, or one for each.
    mean : "regional", "global" or "zero"
        An intercept and slopes for each region, for the whole image, or none.
    spacing : float or (dy, dx)
        The size of a pixel. Ranges are in its units. By default 1, or a DataArray's own.
    embedding : float or (int, int)
        The torus on which a `QuasiMatern` is periodic, as a multiple of the grid or a shape.
    periodic : "x", "y", "xy" or False
        The axes that wrap around. By default, a DataArray's longitude does if it spans 360°.
    probes : int
        The random vectors in the stochastic score. Up to 8, whitened probes begin as three, and
        the rest are used only if their noise matters. A small image may then get more.
    probe_design : "whitened", "independent" or "dependent"
        The last two are the paper's raw Rademacher probes, and those of its Appendix A, which
        need a power of two. The default is "whitened", or "independent" for the paper's solver.
    solver : "scoring" or "paper"
        A trust region, or the gradient method of the paper's Appendix E.
    preconditioner : "vecchia", or "g1" to "g4"
        For the data and for raw probes. Whitened probes always use "vecchia".
    start : Fit
        An earlier fit, whose kernels give the starting values.
    rng : int or numpy.random.Generator
        The same seed gives the same fit, bit for bit.
    threads : int or None
        By default `OMP_NUM_THREADS`, or every core. It changes no result.
    progress : True, or a function of (stage, share done)
        True draws a bar on standard error. By default nothing is printed.

    Returns
    -------
    Fit, or JointFit for a stack
        If the solver did not converge, `converged` is False and a RuntimeWarning is given.

    References
    ----------
    Muyskens, Guinness and Fuentes (2018), arXiv:1809.06904. See docs/method.md.

    Examples
    --------
    >>> y = nsgrid.Covariance((30, 40), shared=QuasiMatern(1, 3, 0.8, 0.1)).sample(rng=0)
    >>> result = fit(y, regions=None, shared=QuasiMatern(smoothness=0.8))
    >>> low, high = result.parameters["shared.range"].interval
    >>> bool(low < 3 < high)
    True
    """
    seed = int(as_generator(rng).integers(2**53))
    settings = _settings(probes, probe_design, solver, preconditioner, seed)
    if isinstance(shared, str):
        check_choice(shared, "shared", ["auto"])
    elif shared is not None:
        check_kernel(shared, "shared")
    if isinstance(regions, str) and regions != "auto":
        raise ValueError(
            f'regions is {regions!r}, but must be "auto", a grid of labels, a Partition, or None '
            "for a stationary model."
        )
    automatic = isinstance(regions, str) and weights is None
    threads = count_threads(threads)

    stack = None
    shape: tuple[int, ...]
    if is_stack(y):
        y, spacing, stack = unlabel_stack(y, spacing)
        frame, shape = stack.frame, stack.shape
        _check_stack_options(len(stack.names), shared, settings, covariate_noise)
    else:
        y, spacing, frame = unlabel(y, spacing)
        shape = shape_of(y)
    layers = len(stack.names) if stack else 1
    _check_start(start, stack)
    if len(shape) == 2 + bool(stack) and min(shape):
        _check_fit_memory(Geometry.of(shape[-2:], spacing, embedding), layers, settings.probes)
    image = as_stack(y) if stack else as_image(y)
    grid = Geometry.of(image.shape[-2:], spacing, embedding, as_wraps(periodic, wraps_of(frame)))
    if stack:
        grids = stack.covariates(covariates)
    else:
        grids = as_covariates(frame.align(covariates, "covariates", grid.shape), grid.shape)
    given = regions if isinstance(regions, Partition) else None
    regions = frame.align(getattr(regions, "labels", regions), "regions", grid.shape)
    weights = frame.align(weights, "weights", grid.shape)
    check_mean(mean, len(grids))
    noise = as_noise(covariate_noise, grids)
    usable = usable_values(image, grids, stack.names) if stack else usable_pixels(image, grids)
    observed = np.logical_or.reduce(usable) if stack else usable

    def make_layout(**placement: Any) -> Any:
        return (StackLayout if stack else Layout)(grid, usable, **placement, threads=threads)

    def make_problem(mean: str, layout: Any, pattern: Model) -> Problem:
        if stack:
            return build_stack_problem(image, grids, mean, layout, pattern, stack.names)
        return build_problem(image, grids, mean, layout, pattern)

    with reporting(progress) as report:
        placement: dict[str, Any] = {}
        partition = None
        if weights is not None:
            if regions is not None and not isinstance(regions, str):
                raise ValueError("Both regions and weights are given, but they are alternatives.")
            placement = place_by_weights(as_weights(weights, grid.shape), observed)
        elif automatic:
            if not isinstance(local, Kernel):
                raise ValueError(
                    'local is a list, but with regions="auto" the number of regions is not known '
                    "yet. Pass one kernel as the pattern, or pass the regions too."
                )
            # Bad data should fail now, not after the search.
            pooled = make_problem("global", make_layout(), (FREE,))
            partition = find_regions(
                np.where(usable, image, np.nan) if stack else _without_line_offsets(pooled, shared),
                covariates=grids,
                spacing=grid.spacing,
                rng=rng,
                threads=threads,
                progress=part_of(report, 0, 0.5),
            )
            report = part_of(report, 0.5, 1)
            placement = place_by_regions(partition.labels, observed)
            if placement["n_local"] == 1 and _is_default(shared) and local == FREE:
                local = _NOTHING  # One region is a stationary image: a second process adds nothing.
        elif regions is not None:
            placement = place_by_regions(regions, observed)
            if placement["n_local"] == 1 and isinstance(local, list | tuple) and not local:
                placement = {}  # The regions and kernels of a stationary fit, passed back.
            elif given is not None:
                partition = aligned(given, frame, placement["regions"].copy())
        if "regions" not in placement and mean == "regional":
            mean = "global"

        layout = make_layout(**placement)
        pattern = (FREE if isinstance(shared, str) else shared, *local_patterns(local, layout))
        problem = make_problem(mean, layout, pattern)
        _check_fit_memory(grid, layers, settings.probes, problem.regression.size)
        denoised = None
        if noise:
            report("Denoising the covariates", 0)
            denoised = denoise(problem, noise, pattern)
            problem = denoised.problem
        earlier = None if start is None else parts_of(start).estimate.model
        if isinstance(shared, str):
            chosen, earlier = choose_shared(
                problem, pattern[1:], settings, earlier, part_of(report, 0, 0.7)
            )
            pattern, report = (chosen, *pattern[1:]), part_of(report, 0.7, 1)
        solve = estimate_jointly if stack else estimate
        result = solve(problem, pattern, settings, start=earlier, report=report)
        if denoised is not None:
            result = calibrated(denoised, result)

    problem.release_memory()
    layout.release_memory()
    warn_of_shortfall(result, stacklevel=2, solver=solver)
    origin = None if partition is None else Origin(partition, pattern)
    if stack and isinstance(result, JointEstimate):
        return JointFit(problem, result, TallFrame(stack=stack), origin)
    return Fit(problem, result, frame, origin)


def _check_stack_options(count: int, shared: Any, settings: Settings, noise: Any) -> None:
    check_layer_count(count, "Choose the layers that matter, or fill their gaps with nsgrid.fill.")
    if isinstance(shared, str):
        raise ValueError(
            'shared is "auto", but that chooses a kernel for one image. For a stack, pass a '
            "kernel, such as QuasiMatern() + QuasiMatern(), and compare fits by their bic."
        )
    if noise:
        raise ValueError(
            f"covariate_noise is {noise!r}, but that is for one image. Fit a layer by itself, or "
            "make the noisy covariate a layer of the stack, whose noise the model then holds."
        )
    if (settings.solver, settings.preconditioner) != ("scoring", "vecchia"):
        raise ValueError(
            f"solver is {settings.solver!r} and preconditioner is {settings.preconditioner!r}, but "
            "the paper's are for one image. Leave both out for a stack."
        )


def _check_start(start: Any, stack: StackFrame | None) -> None:
    if start is None:
        return
    if not isinstance(start, Fit):
        raise TypeError(f"start is a {type(start).__name__}, but must be an earlier Fit.")
    counts = len(getattr(start, "layers", ())), len(stack.names) if stack else 0
    if counts[0] != counts[1]:
        was, now = (f"a stack of {n} layers" if n else "one image" for n in counts)
        raise ValueError(f"start is a fit of {was}, but y is {now}. Leave it out.")


def _without_line_offsets(pooled: Problem, shared: Any) -> Array:
    """The usable pixels. Offsets that the model will account for must not be taken for regions."""
    image = np.where(pooled.layout.observed, pooled.y, np.nan)
    for term in getattr(shared, "terms", ()):
        if isinstance(term, Stripes):
            residuals = image - pooled.regression.surface(pooled.offset)
            image -= line_offsets(residuals, LINES.index(term.along))
    return image


def _is_default(shared: Any) -> bool:
    """Whether `shared`, but for any stripes, is free to carry a stationary image alone."""
    terms = [term for term in getattr(shared, "terms", [shared]) if not isinstance(term, Stripes)]
    return terms in ([FREE], ["auto"])


def warn_of_shortfall(result: Estimate, stacklevel: int, solver: str = "scoring") -> None:
    if result.shortfall:
        remedy = 'solver="scoring"' if solver == "paper" else "more probes"
        message = (
            f"{result.shortfall} Try a simpler model, or in Python pass this fit as start= "
            f"with {remedy}."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)


def _settings(
    probes: int, design: str | None, solver: str, preconditioner: str, seed: int
) -> Settings:
    probes = as_count(probes, "probes")
    check_choice(solver, "solver", SOLVERS)
    check_choice(preconditioner, "preconditioner", PRECONDITIONERS)
    raw_only = solver == "paper"
    check_choice(design, "probe_design", (None, *PROBE_DESIGNS[raw_only:]))
    if design == "dependent" and probes & (probes - 1):
        raise ValueError(f"probes is {probes}, but the dependent design needs a power of two.")
    return Settings(probes, design or PROBE_DESIGNS[raw_only], solver, preconditioner, seed)


def _check_fit_memory(grid: Geometry, layers: int, probes: int, coefficients: int = 0) -> None:
    check_room(
        bytes_to_fit(layers * grid.size, grid.torus[0] * grid.torus[1], probes, coefficients),
        f"Fitting {f'{layers} layers of ' * (layers > 1)}a {grid.shape[0]}×{grid.shape[1]} grid",
        "Crop or coarsen the image, or fit it in tiles with nsgrid.distributed.",
    )
