"""The joint model of a stack, as users meet it: its input, its result, its file and its figure."""

from nsgrid._joint._inputs import TallFrame, build_stack_problem, usable_values
from nsgrid._joint._result import JointFit
from nsgrid._joint._saving import restore_joint

__all__ = ["JointFit", "TallFrame", "build_stack_problem", "restore_joint", "usable_values"]
