"""Kriging, conditional simulation, the ensemble behind `fill`, and checks on hidden pixels."""

from nsgrid.prediction._ensemble import Ensemble, fill_gaps
from nsgrid.prediction._holdout import Scores, hold_outs, score_errors
from nsgrid.prediction._predict import krige, predict, report_lost, simulate

__all__ = [
    "Ensemble",
    "Scores",
    "fill_gaps",
    "hold_outs",
    "krige",
    "predict",
    "report_lost",
    "score_errors",
    "simulate",
]
