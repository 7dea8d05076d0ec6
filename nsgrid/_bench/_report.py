"""Measurements as a Markdown table and as a scaling plot."""

import contextlib
import dataclasses
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from nsgrid._bench._cases import Case, Measurement
from nsgrid._util.memory import format_bytes

_PRECONDITIONED = ("setup", "apply", "solve", "setup+solve")
_REMARKS = {
    "residual": "residual {:.1e}",
    "n_regions": "{} regions",
    "rand_index": "Rand index {:.3f}",
    "rmse": "RMSE {:.3f}",
    "coverage": "coverage {:.3f}",
}


def describe_machine() -> str:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
    return (
        f"{processor}, {platform.system()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}, pyFFTW {metadata.version('pyFFTW')}"
    )


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table that is aligned as plain text too."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def figure(value: float) -> str:
    """Three significant digits, or all the whole ones, and no exponent."""
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 0.9995 else f"{figure(1000 * seconds)} ms"


def remarks(measurement: Measurement) -> str:
    facts = measurement.facts
    said = [text.format(facts[key]) for key, text in _REMARKS.items() if key in facts]
    return ", ".join(said + ["NOT CONVERGED"] * (not facts.get("converged", True)))


def speed_up(measurement: Measurement, others: Iterable[Measurement]) -> float | None:
    """How many times as fast as the baseline, if that is among `others`."""
    if measurement.case.library == "scipy":
        return None
    baseline = measurement.case.baseline()
    return next((m.seconds / measurement.seconds for m in others if m.case == baseline), None)


def _method(case: Case) -> str:
    library = "SciPy" if case.library == "scipy" else "nsgrid"
    return f"{library} {case.preconditioner}" if case.work in _PRECONDITIONED else library


def tabulate(measurements: Sequence[Measurement]) -> str:
    """One table for each scene."""
    header = ["work", "method", "threads", "median", "spread", "runs", "U", "speed-up"]
    header += ["steps", "peak", "result"]
    tables: dict[str, list[list[object]]] = {}
    for m in measurements:
        case, ratio = m.case, speed_up(m, measurements)
        title = f"{case.shape[0]}x{case.shape[1]}, scene {case.scene}, {case.regions} region(s)"
        tables.setdefault(f"{title}, gaps: {case.gaps}", []).append(
            [
                case.work,
                _method(case),
                case.threads,
                duration(m.seconds),
                "" if m.spread is None else f"{m.spread:.0%}",
                len(m.times),
                figure(m.units),
                "" if ratio is None else f"{figure(ratio)}x",
                m.facts.get("iterations", ""),
                "" if m.peak_bytes is None else format_bytes(m.peak_bytes),
                remarks(m),
            ]
        )
    return "\n\n".join(f"{title}\n\n{markdown(header, rows)}" for title, rows in tables.items())


def as_records(measurements: Sequence[Measurement]) -> list[dict[str, Any]]:
    return [
        dataclasses.asdict(m.case)
        | {
            "preconditioner": m.case.preconditioner if m.case.work in _PRECONDITIONED else None,
            "seconds": m.seconds,
            "spread": m.spread,
            "runs": len(m.times),
            "unit_seconds": m.unit,
            "units": m.units,
            "speed_up": speed_up(m, measurements),
            "peak_bytes": m.peak_bytes,
        }
        | m.facts
        for m in measurements
    ]


def draw_scaling(canvas: Any, measurements: Sequence[Measurement]) -> None:
    """Time against pixels on a Matplotlib figure: a panel for each work, a line for each method."""
    works = list(dict.fromkeys(m.case.work for m in measurements))
    ours = [m.case for m in measurements if m.case.library != "scipy"]
    details = {"regions": "{} region(s)", "gaps": "gaps: {}", "threads": "{} thread(s)"}
    varied = [name for name in details if len({getattr(case, name) for case in ours}) > 1]
    columns = min(len(works), 3)
    rows = -(-len(works) // columns)
    canvas.set_size_inches(4 * columns, 3.4 * rows)
    canvas.set_layout_engine("constrained")
    for place, work in enumerate(works, 1):
        lines: dict[str, list[Measurement]] = {}
        for m in sorted(measurements, key=lambda m: m.case.pixels):
            if m.case.work == work:
                parts = [details[name].format(getattr(m.case, name)) for name in varied]
                lines.setdefault(", ".join([_method(m.case), *parts]), []).append(m)
        axes = canvas.add_subplot(rows, columns, place)
        for label, line in lines.items():
            style = "s--" if line[0].case.library == "scipy" else "o-"
            pixels, seconds = [m.case.pixels for m in line], [m.seconds for m in line]
            axes.loglog(pixels, seconds, style, label=label, markersize=4)
        ticks = {m.case.pixels: "{}×{}".format(*m.case.shape) for m in measurements}
        axes.set_xticks(list(ticks), list(ticks.values()), fontsize="small")
        axes.set_xticks([], minor=True)
        axes.set(title=work, xlabel="grid", ylabel="seconds")
        axes.grid(alpha=0.3)
        axes.legend(fontsize="x-small")
