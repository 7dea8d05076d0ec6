"""The joint model of a stack, as users meet it: its input, its result, its file and its figure."""

from nsgrid._joint._diagnosis import JointDiagnosis, draw_worst_layer, layers_of
from nsgrid._joint._figure import draw_joint
from nsgrid._joint._inputs import TallFrame, build_stack_problem, usable_values
from nsgrid._joint._parts import JointParts
from nsgrid._joint._result import JointFit
from nsgrid._joint._saving import restore_joint

__all__ = [
    "JointDiagnosis",
    "JointFit",
    "JointParts",
    "TallFrame",
    "build_stack_problem",
    "draw_joint",
    "draw_worst_layer",
    "layers_of",
    "restore_joint",
    "usable_values",
]
