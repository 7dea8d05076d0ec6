"""Every entry to C refuses a buffer of the wrong size, and an index that would leave one."""

import dataclasses

import numpy as np
import pytest

from nsgrid._native import core
from nsgrid._native.plans import plans_for
from nsgrid.datasets import make_scene
from nsgrid.linalg._covariance import system_of

SHAPE, CELLS, TORUS = (6, 8), 48, (12, 16)
SYSTEM = system_of(make_scene("medium", SHAPE, gaps="scattered").covariance())
STENCILS, LABELS, SCRATCH = SYSTEM.stencils, SYSTEM.layout.labels, core.Scratch()
N_LAGS, N_LOCAL = len(STENCILS.lags[0]), len(SYSTEM.model) - 1


def ints(*values, dtype=np.int32):
    return np.array(values, dtype)


def convolution(box=(0, 0, *SHAPE), torus=TORUS, labels=LABELS):
    spectra = np.ones((1, torus[1] // 2 + 1, torus[0]))
    return core.Convolution(box, torus, plans_for(torus), spectra, labels, -1, None)


def stencils(**changes):
    return dataclasses.replace(STENCILS, **changes)


def with_cached(**values):
    changed = stencils()
    vars(changed).update(values)
    return changed


def factor(stencils):
    return core.Factor(stencils, np.ones((1, N_LAGS)), LABELS, None, 1)


FIELDS, PANELS, WEIGHTS = np.ones((2, CELLS)), np.ones((1, CELLS, 4)), np.ones((N_LOCAL, *SHAPE))
LAYERS, MATRICES = np.full(CELLS, 3, np.uint16), np.eye(2)[None]
STACKS, STACK_PANELS = np.ones((1, 2 * CELLS)), np.ones((1, 2 * CELLS, 4))
JOINT = core.JointProduct(
    core.Product([convolution()], CELLS), MATRICES, MATRICES, FIELDS[:1], LAYERS
)
BLOCKS = core.BlockFactor(
    STENCILS, 30, np.ones((1, N_LAGS)), ints(0), MATRICES, FIELDS, LAYERS, False, 1
)
NEAREST = np.arange(CELLS, dtype=np.int32).reshape(SHAPE)
TILES = core.Tiles(ints(0), NEAREST, ints([0, 0]), 1)
KINDS, PATTERNS = np.zeros((4, 8), np.int16), np.array([511], np.int16)
PATCHES = core.Patches(np.ones((2, 6, 10)), KINDS, PATTERNS, np.eye(9), 5.0, 0.1)
SINGLE, SLOPES = np.ones((2, 4, 2, 3), np.float32), (np.ones(1), np.ones(2))
ON_CELLS = tuple(
    (ints(*rows), ints(*columns), np.ones((2, 2), np.float32), 1)
    for rows, columns in [
        ((0, 1), (0, 1, 1)), ((0,), (0, 1, 1)), ((-1, 0), (0, 1, 1)), ((0, 2), (0, 1, 1)),
        ((0, 1), (0, 2, 1)), ((0, 1), ()), ((0, 1), (0,) * 7),
    ]
)  # fmt: skip
SMALLER = convolution((0, 0, 5, 8), labels=LABELS[:5])
STENCIL_CHOICES = (
    STENCILS,
    stencils(stencil_of=STENCILS.stencil_of[1:]),
    stencils(stencil_of=STENCILS.stencil_of + 1),
    stencils(offsets=STENCILS.offsets[1:]),
)


def cut(array, *axes):
    """A right array, then one that is too short along each of `axes`."""
    return array, *(np.ascontiguousarray(np.delete(array, 0, axis)) for axis in axes)


def score(stencils):
    return factor(stencils).score(np.ones((1, N_LAGS, 4)), ints(0), PANELS, 1)


# For each entry, its arguments. A tuple holds a right value, then wrong ones.
ENTRIES = {
    "gram": (core.gram, [cut(FIELDS, 1), cut(FIELDS, 1), 1]),
    "mix_panels": (core.mix_panels, [cut(PANELS, 0, 2), cut(np.ones((1, 4)), 0, 1), 1]),
    "dot_panels": (core.dot_panels, [cut(PANELS, 0, 1, 2), cut(FIELDS[0], 0), 1]),
    "sum_separable": (core.sum_separable, [
        cut(FIELDS, 0, 1), cut(FIELDS, 0, 1), (32, 33), (np.ones((1, 16)), np.ones((1, 17))),
        (ints(1), ints(-1), ints(0, 0)), (ints(1), ints(2), ints()), 1,
    ]),
    "filter_grid": (core.filter_grid, [(FIELDS, FIELDS[:0]), (1, -1), cut(np.ones((2, 3)), 0, 1)]),
    "Convolution": (core.Convolution, [
        ([0, 0, 6, 8], [1, 0, 6, 8], [0, 1, 6, 8], [0, 0, 0, 8]), (TORUS, (12, 17)),
        (plans_for(TORUS), plans_for((12, 8))), cut(np.ones((1, 9, 12)), 0, 1, 2),
        cut(LABELS, 0, 1), -1, cut(WEIGHTS[0], 0, 1),
    ]),
    "bilinear": (convolution().bilinear, [cut(FIELDS, 1), cut(FIELDS, 0, 1), SCRATCH, 1]),
    "Product": (core.Product, [
        ([convolution()] * 2, [convolution()], [convolution()] * 6, [convolution(), None],
         [convolution(), convolution(torus=(12, 18))], [convolution((1, 0, 5, 8)), convolution()]),
        (CELLS, CELLS - 1), True,
    ]),
    "Product.apply": (SYSTEM.product.apply, [(*cut(FIELDS, 1), np.ones((1, 0)), None), SCRATCH, 1]),
    "conjugate_gradients": (core.conjugate_gradients, [
        SYSTEM.product, (SYSTEM.factor, core.Product([SMALLER], 40), lambda field: field[1:]),
        cut(FIELDS * (LABELS.ravel() >= 0), 1), cut(FIELDS.copy(), 0, 1), 1e-6, 3, False, False,
        cut(np.zeros((2, 3, 2)), 0, 1, 2), SCRATCH, 1,
    ]),
    "find_stencils": (core.find_stencils, [
        LABELS, (STENCILS.pixels, ints(-1), ints(CELLS)), cut(ints([0, 1], [0, -1]), 1), 8, 1,
        cut(LAYERS.reshape(SHAPE), 0, 1), (10, 31),
    ]),
    "JointProduct": (core.JointProduct, [
        (core.Product([convolution()], CELLS), core.Product([convolution()] * 2, CELLS, True)),
        (*cut(MATRICES, 0, 1, 2), np.ones((1, 13, 13))), cut(MATRICES, 0, 1, 2),
        cut(FIELDS[:1], 0, 1), cut(LAYERS, 0),
    ]),
    "JointProduct.apply": (JOINT.apply, [cut(STACKS, 1), SCRATCH, 1]),
    "joint solves": (core.conjugate_gradients, [
        (JOINT, SYSTEM.product, None), (BLOCKS, SYSTEM.factor), STACKS, STACKS.copy(), 1e-6, 3,
        False, False, None, SCRATCH, 1,
    ]),
    "BlockFactor": (core.BlockFactor, [
        (*STENCIL_CHOICES, stencils(offsets=STENCILS.offsets * 9)), (30, 31),
        cut(np.ones((1, N_LAGS)), 0, 1), (ints(0), ints(2), ints()), cut(MATRICES, 0, 1, 2),
        cut(FIELDS, 1), cut(LAYERS, 0), False, 1,
    ]),
    "BlockFactor.apply": (BLOCKS.apply, [cut(STACKS, 1), SCRATCH, 1]),
    "BlockFactor.whiten": (BLOCKS.whiten, [cut(STACK_PANELS, 1, 2), 1]),
    "BlockFactor.colour": (BLOCKS.colour, [cut(STACK_PANELS.copy(), 1, 2), 1]),
    "BlockFactor.score": (BLOCKS.score, [cut(STACK_PANELS, 0, 1, 2), (4, 5, 0), 1]),
    "information": (BLOCKS.information, [
        (ints(0), ints(1)), cut(MATRICES, 0, 1, 2), (ints(0), ints(-1), ints(CELLS)),
        cut(np.ones(1), 0), 1,
    ]),
    "list_members": (core.list_members, [STENCIL_CHOICES]),
    "repitch_offsets": (core.repitch_offsets, [STENCIL_CHOICES, 10]),
    "Factor": (core.Factor, [
        (*STENCIL_CHOICES, stencils(pixels=STENCILS.pixels + CELLS),
         stencils(offsets=STENCILS.offsets * 9), stencils(anchors=STENCILS.anchors - CELLS),
         stencils(lag_numbers=STENCILS.lag_numbers[:-1]), stencils(band_starts=ints(0, CELLS + 1)),
         with_cached(pitched=(7, STENCILS.pixels, STENCILS.offsets)),
         with_cached(pitched=(8, STENCILS.pixels, STENCILS.offsets * 9))),
        cut(np.ones((1 + N_LOCAL, N_LAGS)), 0, 1), (*cut(LABELS, 0, 1), LABELS - 2), None, 1,
    ]),
    "Factor with weights": (core.Factor, [
        STENCILS, np.ones((1 + N_LOCAL, N_LAGS)), LABELS, cut(WEIGHTS, 0, 1, 2), 1,
    ]),
    "Factor.apply": (SYSTEM.factor.apply, [cut(FIELDS, 1), SCRATCH, 1]),
    "whiten": (SYSTEM.factor.whiten, [cut(PANELS, 1, 2), 1]),
    "whiten's weights": (lambda s: factor(s).whiten(PANELS, 1), [
        (STENCILS, stencils(weights=np.ones(1))),
    ]),
    "colour": (SYSTEM.factor.colour, [cut(PANELS.copy(), 1, 2), 1]),
    "colour's order": (lambda s: factor(s).colour(PANELS.copy(), 1), [
        (STENCILS, with_cached(order=STENCILS.order + 1), with_cached(order=ints(0))),
    ]),
    "score": (SYSTEM.factor.score, [
        cut(np.ones((1, N_LAGS, 4)), 0, 1, 2), (ints(0), ints(-1), ints(N_LOCAL + 1)),
        cut(PANELS, 1, 2), 1,
    ]),
    "score's members": (score, [
        (STENCILS, with_cached(members=(STENCILS.members[0], STENCILS.members[1] + CELLS)),
         with_cached(members=(STENCILS.members[0] + 1, STENCILS.members[1]))),
    ]),
    "Tiles": (core.Tiles, [
        (ints(0), ints(), ints(CELLS)), (NEAREST, NEAREST + 1, NEAREST - 1), cut(ints([0, 0]), 1),
        1,
    ]),
    "krige": (TILES.krige, [
        cut(np.ones((1 + N_LOCAL, 25)), 0, 1), cut(FIELDS[0], 0), cut(LABELS, 0, 1),
        cut(WEIGHTS, 0, 1, 2), cut(NEAREST.ravel(), 0), (CELLS, CELLS - 1), cut(FIELDS, 1), 1,
    ]),
    "Patches": (core.Patches, [
        cut(np.ones((1, 6, 10)), 0, 1, 2), (*cut(KINDS, 0, 1), KINDS + 1), cut(PATTERNS, 0),
        cut(np.eye(9), 0, 1), 5.0, 0.1,
    ]),
    "moments": (PATCHES.moments, [SLOPES, ON_CELLS]),
    "products": (PATCHES.products, [SLOPES, ON_CELLS]),
    "costs": (PATCHES.costs, [
        SLOPES, ON_CELLS, cut(np.ones((1, 4)), 0, 1), 1.0, cut(SINGLE[0, ..., :2].copy(), 0, 1, 2),
    ]),
    "errors": (PATCHES.errors, [SLOPES, ON_CELLS, cut(SINGLE.copy(), 0, 1, 2, 3)]),
    "blur_fields": (core.blur_fields, [(SINGLE[0], SINGLE[0, :0]), (1.0, 0.0, np.nan), True, 1]),
    "erode_fields": (core.erode_fields, [(SINGLE[0], SINGLE[0, :, :0])]),
    "facing_mean": (core.facing_mean, [
        cut(SINGLE, 0, 1, 2, 3), cut(SINGLE[0, :2], 0, 1, 2), 4.0, 1,
    ]),
    "potts_shares": (core.potts_shares, [
        cut(SINGLE[0, :2], 0, 1, 2), cut(SINGLE[0, :2], 0, 1, 2), cut(SINGLE[0], 0, 1, 2), 0.5, 0.1,
        3, 1,
    ]),
}  # fmt: skip


@pytest.mark.parametrize("name", ENTRIES)
def test_each_wrong_argument_is_refused(name):
    entry, arguments = ENTRIES[name]
    choices = [each if isinstance(each, tuple) else (each,) for each in arguments]
    right = [each[0] for each in choices]
    entry(*right)
    for place, (_, *wrong) in enumerate(choices):
        for value in wrong:
            with pytest.raises(ValueError, match="compiled code needs"):
                entry(*right[:place], value, *right[place + 1 :])


def test_no_entry_is_left_out():
    exported = vars(pytest.importorskip("nsgrid._native._core"))
    entries = {name for name, value in exported.items() if callable(value) and name[0] != "_"}
    entries -= {"Callback", "Scratch", "plan_addresses"}  # These take no buffer.
    for name in {name for name in entries if isinstance(exported[name], type)}:
        methods = (m for m, value in vars(exported[name]).items() if callable(value))
        entries |= {f"{name}.{m}" if m == "apply" else m for m in methods if m[0] != "_"}
    assert entries <= set(ENTRIES)
