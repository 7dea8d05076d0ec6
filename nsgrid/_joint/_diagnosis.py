"""The checks of a joint fit: each layer against its own share of the model."""

from dataclasses import replace
from typing import Any

import numpy as np

from nsgrid import io
from nsgrid._diagnosis import Diagnosis, draw_diagnosis
from nsgrid._joint._parts import JointParts
from nsgrid._plots import figure_for, grid_for
from nsgrid._util.checks import check_choice


class JointDiagnosis(Diagnosis):
    """Its grids are stacks, and each message names its layers.

    A residual is from the other pixels of the same layer, so a fault that all layers share shows.
    """

    def __init__(self, parts: JointParts) -> None:
        self._parts = parts
        self._own = {name: parts.layer(i) for i, name in enumerate(parts.names)}
        self._layers = {name: Diagnosis(own) for name, own in self._own.items()}
        self._residuals = np.concatenate([each._residuals for each in self._layers.values()])
        self._outliers = np.concatenate([each._outliers for each in self._layers.values()])
        self._problems = {}
        for layer, each in self._layers.items():
            for name, message in each.problems.items():
                earlier = self._problems.get(name, "")
                self._problems[name] = f"{earlier}\nLayer {layer}: {message}".lstrip()

    def plot(
        self, *, like: io.Grid | None = None, figure: Any = None, layer: str | int | None = None
    ) -> Any:
        """Draw the checks of one layer: by default, that with the most problems."""
        name = _worst(self) if layer is None else str(layer)
        check_choice(name, "layer", list(self._layers))
        grid = replace(grid_for(self._own[name], like), name=f"Layer {name}")
        draw_diagnosis(figure := figure_for(figure), self._layers[name], grid)
        return figure


def _worst(diagnosis: JointDiagnosis) -> str:
    return max(diagnosis._layers, key=lambda name: len(diagnosis._layers[name].problems))


def layers_of(diagnosis: JointDiagnosis) -> dict[str, Diagnosis]:
    return dict(diagnosis._layers)


def draw_worst_layer(figure: Any, diagnosis: JointDiagnosis, grid: io.Grid, prefix: str) -> None:
    name = _worst(diagnosis)
    shown = replace(grid, values=diagnosis._own[name].problem.y, name=prefix + name, units="")
    draw_diagnosis(figure, diagnosis._layers[name], shown)
