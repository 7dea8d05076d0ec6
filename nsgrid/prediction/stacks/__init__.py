"""Fill a stack of layers, each with the help of the others. docs/stacks.md has the method."""

from nsgrid.prediction.stacks._fill import StackFill, fill_layers
from nsgrid.prediction.stacks._folds import hold_outs_in_turn
from nsgrid.prediction.stacks._together import LAYER_REACH

__all__ = ["LAYER_REACH", "StackFill", "fill_layers", "hold_outs_in_turn"]
