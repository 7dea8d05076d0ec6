"""Pick the image that a source names from a file of arrays."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from nsgrid.io._request import Request, listing
from nsgrid.io.formats.arrays.axes import Axes, coordinate_keys, image_axes, layer_names
from nsgrid.io.formats.arrays.variables import Index, Variable, base, sibling
from nsgrid.io.formats.values import check_real

_MOST_LAYERS = 10**6
_EVERY_LAYER = "all"


@dataclass(frozen=True)
class Selection:
    """The array, the part of it, and the two of its axes that make the image."""

    key: str
    index: Index
    image_axes: tuple[int, ...]
    shape: tuple[int, int]
    #: The key of each stored axis's coordinates.
    axes: Axes
    #: The layer's own name, if it has one.
    label: str = ""
    #: In a stack, the stored axis of its layers, and their names if they have any.
    layer_axis: int | None = None
    names: tuple[str, ...] = ()


def select(request: Request, variables: Mapping[str, Variable]) -> Selection:
    """No value of the image is read."""
    key, words = _choose(request, variables)
    shape = variables[key].shape
    check_real(request, variables[key].dtype)
    if not shape:
        raise request.error("it holds a single number, not an image.")
    axes = coordinate_keys(variables, key)
    names = layer_names(variables, key, axes)
    if len(words) == len(shape) and [word for word in words if word in ("y", "x")] == ["y", "x"]:
        plane: tuple[int, ...] = words.index("y"), words.index("x")
        words = [word for axis, word in enumerate(words) if axis not in plane and shape[axis] > 1]
    else:
        plane, doubtful = image_axes(variables, key, axes, names)
        if doubtful and (words or request.stacked):
            ones = ["1"] * (len(shape) - 2)
            first, last = (
                ":".join([key, *each]).lstrip(":") for each in ([*ones, "y:x"], ["y:x", *ones])
            )
            request.warn(
                f"nothing says which axes of the shape {shape} are the image, so it is read as "
                f"{shape[plane[0]]} x {shape[plane[1]]} pixels. To say so, spell out the axes, as "
                f"in {request.path}:{first} or {request.path}:{last}"
            )
    rows, columns = (1, *(shape[axis] for axis in plane))[-2:]
    request.check_size(rows if all(shape) else 0, columns)
    stacked = {axis: n for axis, n in enumerate(shape) if axis not in plane and n > 1}
    layer_axis = _layer_axis(request, key, stacked, words) if request.stacked else None
    if layer_axis is not None:
        del stacked[layer_axis]
        words = [word for word in words if word != _EVERY_LAYER]
    own = () if layer_axis is None else tuple(names.pop(layer_axis, ()))
    chosen = _layers(request, key, shape, stacked, names, words)
    index = tuple(
        slice(chosen[a], chosen[a] + 1) if a in chosen else slice(None) for a in range(len(shape))
    )
    label = " ".join(names[a][chosen.get(a, 0)] for a in names if a not in plane)
    return Selection(key, index, plane, (rows, columns), axes, label, layer_axis, own)


def _layer_axis(
    request: Request, key: str, stacked: dict[int, int], words: list[str]
) -> int | None:
    """None if the source names a single image."""
    if len(words) == len(stacked) and words.count(_EVERY_LAYER) == 1:
        return list(stacked)[words.index(_EVERY_LAYER)]
    if len(stacked) > 1 and len(words) < len(stacked):
        example = ":".join([key, _EVERY_LAYER, *["1"] * (len(stacked) - 1)]).lstrip(":")
        raise request.error(
            f"{key or 'the array'} has {' x '.join(map(str, stacked.values()))} layers, but those "
            f"of a stack lie along one axis. Choose it, as in {request.path}:{example}"
        )
    return None if words else next(iter(stacked), None)


def _choose(request: Request, variables: Mapping[str, Variable]) -> tuple[str, list[str]]:
    """The array's key, and the words for a layer that follow it in the source."""
    if not variables:
        raise request.error("it holds no arrays.")
    images = _images(variables)
    if request.name is None:
        stacks = any(len(variables[key].shape) > 2 for key in images)
        return images[request.choose(None, images, "image", nested=stacks)], []
    words = request.name.lstrip("/").split(":")
    spelled_out = len(images) == 1 and words[0] == "y" and "x" in words
    for fold in () if spelled_out else (str, str.casefold):
        for n in range(len(words), 0, -1):
            name = ":".join(words[:n])
            ends = [key for key in images if key and f"/{fold(key)}".endswith(f"/{fold(name)}")]
            if (name and name in variables) or len(ends) == 1:
                return name if name in variables else ends[0], words[n:]
    if len(images) == 1 and (spelled_out or re.fullmatch(f"[0-9]+|{_EVERY_LAYER}", words[0])):
        return images[0], words
    owners = [
        key
        for key in images
        for names in layer_names(variables, key, coordinate_keys(variables, key)).values()
        if words[0].casefold() in map(str.casefold, names)
    ]
    if len(owners) == 1:
        return owners[0], words
    if owners:
        choices = listing([f"{key}:{request.name}" for key in owners])
        raise request.error(f"several arrays have a layer {words[0]!r}. Choose from {choices}.")
    if list(variables) == [""]:
        raise request.error(f"it holds one array, without a name. Leave out ':{request.name}'.")
    return images[request.choose(words[0], images, "image")], words[1:]


def _images(variables: Mapping[str, Variable]) -> list[str]:
    """The arrays that could be meant: the most image-like kind that the file has."""
    helpers = {
        sibling(key, name)
        for key, variable in variables.items()
        for attribute in ("coordinates", "bounds", "climatology")
        for name in variable.text(attribute).split()
    }
    numeric = {
        key: variable.shape
        for key, variable in variables.items()
        if variable.dtype.kind in "biufc" and key not in helpers and key not in variable.axes
    }
    return (
        [key for key, shape in numeric.items() if len(shape) > 1]
        or [key for key, shape in numeric.items() if shape]
        or list(variables)
    )


def _layers(
    request: Request,
    key: str,
    shape: tuple[int, ...],
    stacked: dict[int, int],
    names: dict[int, list[str]],
    words: list[str],
) -> dict[int, int]:
    """The position along each stacked axis, from a number or a name."""
    sizes = list(stacked.values())
    called = "".join(f" ({listing(each)})" for each in names.values())
    described = (
        f"{key or 'the array'} has shape {shape}, which is "
        f"{' x '.join(map(str, sizes)) or 1} layer(s){called}, numbered from 1."
    )
    if stacked and not words:
        if math.prod(sizes) > _MOST_LAYERS:
            raise request.error(f"{described} Choose one with FILE:NAME:NUMBER.")
        layers = itertools.product(*(range(1, size + 1) for size in sizes))
        choices = [":".join(map(str, (key, *each) if key else each)) for each in layers]
        raise request.several(choices, described)
    if not stacked and words in (["1"], *names.values()):
        return {}
    chosen = {}
    for (axis, size), word in zip(stacked.items(), words, strict=False):
        if re.fullmatch("[0-9]{1,9}", word) and 1 <= int(word) <= size:
            chosen[axis] = int(word) - 1
        elif axis in names:
            chosen[axis] = request.choose(word, names[axis], f"layer of {base(key)}")
    if not len(chosen) == len(stacked) == len(words):
        raise request.error(f"{described} It has no layer {':'.join(words)}.")
    return chosen
