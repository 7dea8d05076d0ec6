"""Kriging, conditional simulation, the ensemble behind `fill`, and checks on hidden pixels."""

from nsgrid.prediction._bounds import (
    UNBOUNDED,
    Bounds,
    Extremes,
    GivenBounds,
    as_bounds,
    bounded,
    count_outside,
    in_data_units,
    report_evident_bounds,
    report_evident_extremes,
    report_outside,
)
from nsgrid.prediction._cutout import Cutout
from nsgrid.prediction._ensemble import Ensemble, fill_gaps
from nsgrid.prediction._holdout import Scores, hold_outs, score_errors
from nsgrid.prediction._kriging import without_nuggets
from nsgrid.prediction._layer import LayerFill, count_wild, fill_layer
from nsgrid.prediction._levels import region_levels
from nsgrid.prediction._predict import krige, predict, prior_variance, report_lost, simulate
from nsgrid.prediction._wild import wild_in_stack, wild_pixels

__all__ = [
    "UNBOUNDED",
    "Bounds",
    "Cutout",
    "Ensemble",
    "Extremes",
    "GivenBounds",
    "LayerFill",
    "Scores",
    "as_bounds",
    "bounded",
    "count_outside",
    "count_wild",
    "fill_gaps",
    "fill_layer",
    "hold_outs",
    "in_data_units",
    "krige",
    "predict",
    "prior_variance",
    "region_levels",
    "report_evident_bounds",
    "report_evident_extremes",
    "report_lost",
    "report_outside",
    "score_errors",
    "simulate",
    "wild_in_stack",
    "wild_pixels",
    "without_nuggets",
]
