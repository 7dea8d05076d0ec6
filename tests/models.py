"""Random covariance models, for property-based tests."""

import numpy as np

from nsgrid import Matern, QuasiMatern, Stationary


def skewed(dy, dx):
    return 1.5 * np.exp(-np.abs(dy + 0.5 * dx) / 3 - np.abs(dx) / 2)


def random_kernel(rng, nugget=None):
    kind = rng.choice(["quasi", "matern", "sum", "function"], p=[0.6, 0.15, 0.15, 0.1])
    nugget = rng.choice([0, rng.uniform(0.01, 1)]) if nugget is None else nugget
    if kind == "sum":
        return random_kernel(rng, nugget) + random_kernel(rng, 0)
    if kind == "function":
        return Stationary(skewed, nugget)
    return (QuasiMatern if kind == "quasi" else Matern)(
        rng.uniform(0.1, 3),
        np.exp(rng.uniform(-2.5, 3)),
        rng.uniform(0.1, 3),
        nugget,
        *((1, 0) if rng.random() < 0.5 else (np.exp(rng.uniform(-2, 1)), rng.uniform(-4, 4))),
    )


def random_model(seed, nugget=None):
    """(shape, the keywords of nsgrid.Covariance)."""
    rng = np.random.default_rng(seed)
    sides = [(1, 1), (1, 150), (150, 1), (3, 110), (110, 3), *5 * [(24, 24)]][rng.integers(10)]
    shape = tuple(int(rng.integers(1, side + 1)) for side in sides)
    observed = rng.random(shape) < rng.choice([1, 0.7, 0.1])
    observed.flat[rng.integers(observed.size)] = True
    options = {
        "observed": observed,
        "spacing": rng.choice([1, 0.5])
        if rng.random() < 0.4
        else tuple(rng.choice([-2, -0.5, 1, 3], 2)),
        "embedding": [1.25, 1.25, 1, 2.5, (shape[0] + 3, shape[1] + 4)][rng.integers(5)],
        "local": [random_kernel(rng, nugget) for _ in range(rng.integers(4))],
    }
    q = len(options["local"])
    if not q or rng.random() < 0.8:
        options["shared"] = random_kernel(rng, nugget)
    if q and rng.random() < 0.3:
        options["weights"] = rng.uniform(0.5, 2, (q, *shape)) * rng.choice([-1, 1], (q, *shape))
        options["weights"][1:, :, : shape[1] // 2] = 0
    elif q:
        centres = rng.random((q, 2, 1, 1)) * np.reshape(shape, (2, 1, 1))
        options["regions"] = ((np.indices(shape) - centres) ** 2).sum(axis=1).argmin(axis=0)
    return shape, options
