"""A joint fit as a table."""

from nsgrid._diagnostics import quick_problems
from nsgrid._joint._parts import DETAIL_LAG, JointParts
from nsgrid._summary import Row, Summary, assemble, parameter_rows
from nsgrid._util.text import printable
from nsgrid.estimation import term_key
from nsgrid.kernels import coregional_terms, shown_values


def summarise_joint(parts: JointParts) -> Summary:
    layout, estimate = parts.layout, parts.estimate
    shown = "correlation", f"correlation_{DETAIL_LAG}"
    correlations = {
        name: parameter
        for name, parameter in parts.of_covariance.items()
        if name.partition(".")[2].partition("[")[0] in shown
    }
    kernels = list(estimate.parameters.items())[parts.problem.regression.size :]
    groups = {rows[0][0].partition(".")[0]: rows for rows in parameter_rows(dict(kernels))}
    families: set[str] = set()
    ordered: list[list[Row]] = []
    for process, kernel in enumerate(estimate.model):
        for i, term in enumerate(terms := coregional_terms(kernel)):
            owner = term_key(process, i, len(terms))
            families.update(type(each).__name__ for each in term.kernel.terms)
            held = {
                f"{owner}.{name}": value
                for name, value in shown_values(term.kernel).items()
                if name not in ("variance", "nugget") and term.matrix.any()
            }
            rows = groups.get(owner, []) + [
                (key, f"{value:.4g}", "", "", "", "held")
                for key, value in held.items()
                if key not in estimate.parameters
            ]
            ordered += [rows] if rows else []
    notes = [
        f"Layers: {printable(', '.join(parts.names))}. A region's correlation is between layers "
        "at one pixel, without their noise, from the shared and local processes together. Broad "
        f"features weigh most in it; {shown[1]} is of the detail, the differences between pixels "
        f"{DETAIL_LAG} apart. Compare regions by these: a local kernel is only what the shared "
        "process leaves over."
    ]
    problems: dict[str, list[str]] = {}
    for i, name in enumerate(parts.names):
        for problem in quick_problems(parts.layer(i)):
            problems.setdefault(problem, []).append(printable(name))
    notes += [
        f"Problem ({problem}) in {', '.join(names)}. diagnose() has the details and the remedy."
        for problem, names in problems.items()
    ]
    return assemble(parts, layout.shape, families, parameter_rows(correlations), ordered, notes)
