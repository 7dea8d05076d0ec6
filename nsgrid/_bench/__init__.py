"""The microbenchmarks behind `nsgrid bench` and the scripts in bench/."""

from nsgrid._bench._cases import HAS_BASELINE, WORKS, Case, Measurement, measure
from nsgrid._bench._child import in_child, peak_memory
from nsgrid._bench._report import (
    as_records,
    describe_machine,
    draw_scaling,
    duration,
    figure,
    markdown,
    remarks,
    tabulate,
)
from nsgrid._bench._timing import time_runs

__all__ = [
    "HAS_BASELINE",
    "WORKS",
    "Case",
    "Measurement",
    "as_records",
    "describe_machine",
    "draw_scaling",
    "duration",
    "figure",
    "in_child",
    "markdown",
    "measure",
    "peak_memory",
    "remarks",
    "tabulate",
    "time_runs",
]
