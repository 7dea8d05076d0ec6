"""A fit as a table, in text and in HTML."""

import html
import itertools
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from nsgrid._data.geometry import Pair
from nsgrid._diagnostics import observed_values, quick_problems
from nsgrid._parts import Parts
from nsgrid._util.checks import Mask
from nsgrid._util.text import printable
from nsgrid.estimation import Estimate, Parameter, Problem, term_key
from nsgrid.kernels import is_matern, parameters_of, shown_values
from nsgrid.linalg import plane_of
from nsgrid.partition import partition_notes

Row = tuple[str, ...]

_TITLE = "nsgrid: maximum-likelihood fit"
_REGION_HEADER = ("Regions", "estimate", "std err", "[0.025", "0.975]")
_MEAN_HEADER = ("Mean", "estimate", "std err", "[0.025", "0.975]", "z", "P>|z|")
_KERNEL_HEADER = ("Covariance", "estimate", "std err", "[0.025", "0.975]", "")
# In standard deviations of a region's values.
_NOTABLE_GAP_EFFECT = 0.1


class Summary(str):
    """The text of a table, which a notebook shows as HTML."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


@dataclass(frozen=True)
class _Page:
    facts: list[tuple[str, str]]
    #: Each table is a header and groups of rows.
    tables: list[tuple[Row, list[list[Row]]]]
    notes: list[str]

    def text(self) -> str:
        rows = [row for _, groups in self.tables for group in groups for row in group]
        first = max([len(_KERNEL_HEADER[0]), *(len(row[0]) for row in rows)])
        width = max(first + 4 * 11 + 17, 78)

        def line(row: Row) -> str:
            last = "".join(f"{cell:>{17 // (len(row) - 5)}}" for cell in row[5:])
            cells = "".join(f" {cell:>10}" for cell in row[1:5])
            return f"{row[0]:<{width - 61}}{cells}{last:>17}".rstrip()

        half = (width - 4) // 2
        facts = [
            f"{name}:{value:>{max(half - len(name) - 1, len(value) + 1)}}"
            for name, value in self.facts
        ]
        lines = [_TITLE.center(width).rstrip(), "=" * width]
        lines += ["    ".join(facts[i : i + 2]) for i in range(0, len(facts), 2)]
        for header, groups in self.tables:
            lines += ["=" * width, line(header)]
            for group in groups:
                lines += ["-" * width, *map(line, group)]
        lines.append("=" * width)
        for i, note in enumerate(self.notes, 1):
            lines += textwrap.wrap(f"[{i}] {note}", width, subsequent_indent="    ")
        return "\n".join(lines)

    def html(self) -> str:
        def row(cells: Row, tag: str = "td") -> str:
            name, *rest = map(html.escape, cells)
            others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
            return f'<tr><th style="text-align:left">{name}</th>{others}</tr>'

        parts = [f"<table><caption>{_TITLE}</caption>", *map(row, self.facts), "</table>"]
        for header, groups in self.tables:
            parts += ["<table><thead>", row(header, "th"), "</thead>"]
            parts += [f"<tbody>{''.join(map(row, group))}</tbody>" for group in groups]
            parts.append("</table>")
        parts += ["<ol>", *(f"<li>{html.escape(note)}</li>" for note in self.notes), "</ol>"]
        return "\n".join(parts)


def _digits(p: Parameter) -> int:
    """A large value with a small error needs more, or its interval would look empty."""
    return int(np.clip(np.log10(abs(p.value) / p.std_error + 1) + 2, 4, 12)) if p.std_error else 4


def _estimate_cells(p: Parameter) -> Row:
    digits = _digits(p)
    low, high = (f"{end:.{digits}g}" for end in p.interval)
    return f"{p.value:.{digits}g}", f"{p.std_error:.3g}" if p.status == "ok" else "-", low, high


def parameter_rows(parameters: Mapping[str, Parameter]) -> list[list[Row]]:
    rows = [
        (printable(key), *_estimate_cells(p), "" if p.status == "ok" else p.status)
        for key, p in parameters.items()
    ]
    return _by_owner(rows)


def _by_owner(rows: Sequence[Row]) -> list[list[Row]]:
    return [list(g) for _, g in itertools.groupby(rows, lambda row: row[0].partition(".")[0])]


def _region_rows(parts: Parts) -> list[list[Row]]:
    rows = []
    for key, observed in observed_values(parts).items():
        p = parts.derived.parameters[key]
        shown = "-" if np.isnan(observed) else f"{observed:.{_digits(p)}g}"
        rows.append((key, *_estimate_cells(p), shown if p.status == "ok" else p.status))
    return _by_owner(rows)


def _region_notes(parts: Parts) -> list[str]:
    notes = [
        "A level is the region's mean, gaps too. A semivariance is half the mean squared "
        "difference of residuals 1, 4 or 16 pixels apart. Compare regions by these: an intercept "
        "or a local kernel is only what the shared process leaves over. The last column has the "
        "same from the observed pixels alone, without the kernels."
    ]
    layout, regions, moved = parts.problem.layout, parts.regions, []
    for k in range(regions.max() + 1):
        seen = parts.problem.y[layout.observed & (regions == k)]
        level = parts.derived.parameters[f"region[{k}].level"].value
        if abs(level - seen.mean()) > _NOTABLE_GAP_EFFECT * seen.std() > 0:
            moved.append(str(k))
    if moved:
        notes.append(
            f"Gaps move the level of region{'s' * (len(moved) > 1)} {', '.join(moved)}. If they "
            "are no part of the subject, as land is in a map of the sea, report the observed one."
        )
    return notes


def _mean_rows(problem: Problem, estimate: Estimate) -> list[list[Row]]:
    rows = []
    for key in problem.regression.keys:
        p = estimate.parameters[key]
        z = p.value / p.std_error
        test = f"{z:.3g}", f"{2 * special.ndtr(-abs(z)):.3f}"
        rows.append(
            (printable(key), *_estimate_cells(p), *(test if p.status == "ok" else [p.status]))
        )
    return _by_owner(rows)


def _kernel_rows(estimate: Estimate) -> list[list[Row]]:
    groups = []
    for process, kernel in enumerate(estimate.model):
        terms = kernel.terms if kernel is not None else ()
        for i, term in enumerate(terms):
            owner, rows = term_key(process, i, len(terms)), []
            shown = shown_values(term)
            for name in parameters_of(term):
                key = f"{owner}.{name}"
                if (p := estimate.parameters.get(key)) is not None:
                    rows.append((key, *_estimate_cells(p), "" if p.status == "ok" else p.status))
                elif name in shown:
                    rows.append((key, f"{shown[name]:.4g}", "", "", "", "held"))
            absent = is_matern(term) and shown.get("variance") == shown.get("nugget") == 0
            groups += [rows[:1] if absent else rows] if rows else []
    return groups


def summarise(parts: Parts, shape: Pair | None = None, outliers: Mask | None = None) -> Summary:
    """A tiled fit gives its `shape`. It holds no pixels, so what needs them is left out.

    A caller that has a diagnosis gives its `outliers`, which the summary would not find itself.
    """
    families = {type(t).__name__ for k in parts.estimate.model if k is not None for t in k.terms}
    regions, notes = [], []
    if shape is None:
        regions = _region_rows(parts)
        problems = quick_problems(parts, outliers)
        notes = [f"Problem ({name}): {text}" for name, text in problems.items()]
        notes += _region_notes(parts)
    size = shape or parts.problem.layout.grid.shape
    return assemble(parts, size, families, regions, _kernel_rows(parts.estimate), notes, "observed")


def assemble(
    parts: Parts,
    shape: tuple[int, ...],
    families: set[str],
    regions: list[list[Row]],
    kernels: list[list[Row]],
    remarks: list[str],
    last_column: str = "",
) -> Summary:
    """The page of any kind of fit, around the rows and remarks that are its own."""
    problem, estimate = parts.problem, parts.estimate
    layout = problem.layout
    facts = [
        ("Grid", " x ".join(map(str, shape))),
        ("Log-likelihood", f"{parts.log_likelihood:.2f}"),
        ("Observed pixels", f"{layout.n_observed:,}"),
        ("Monte Carlo error", f"{parts.log_likelihood_error:.2f}"),
        ("Regions" if layout.weights is None else "Weights", str(max(layout.n_local, 1))),
        ("BIC", f"{parts.bic:.1f}"),
        ("Spacing (dy, dx)", "{:.4g}, {:.4g}".format(*layout.grid.spacing)),
        ("Parameters", str(parts.n_estimated)),
        ("Kernels", ", ".join(sorted(families))),
        ("Converged", "yes" if estimate.converged else "NO"),
    ]
    tables = [
        ((*_REGION_HEADER, last_column), regions),
        (_MEAN_HEADER, _mean_rows(problem, estimate)),
        (_KERNEL_HEADER, kernels),
    ]
    notes = [*map(printable, estimate.notes), *remarks]
    if any(p.status != "ok" for p in estimate.parameters.values()):
        notes.append(
            "A parameter at a bound, or that the data do not identify, has no standard error."
        )
    if layout.n_local > 1 and layout.weights is None:
        sizes = layout.region_sizes()
        notes.append(f"Observed pixels by region: {'; '.join(f'{n:,}' for n in sizes)}.")
        notes.append("Intervals include the probes' noise, and take the regions as given.")
    if parts.origin is not None:
        notes += partition_notes(parts.origin.partition, plane_of(layout).observed)
    page = _Page(facts, [table for table in tables if table[1]], notes)
    summary = Summary(page.text())
    summary._html = page.html()
    return summary
