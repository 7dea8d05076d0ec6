"""Kriging, conditional simulation, and their checks on hidden pixels."""

from nsgrid.prediction._holdout import Scores, hold_outs
from nsgrid.prediction._predict import krige, predict, simulate

__all__ = ["Scores", "hold_outs", "krige", "predict", "simulate"]
