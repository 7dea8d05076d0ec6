"""Find the regions of an image, and estimate the mean and covariance of each."""

import argparse
import csv
import dataclasses
import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

import nsgrid
from nsgrid._cli._console import Report, print_report, to_json
from nsgrid._cli._figures import can_draw, drawing
from nsgrid._cli._inputs import Inputs, read_inputs
from nsgrid._cli._model import add_model_arguments, fit_inputs
from nsgrid._cli._options import (
    add_dtype_argument,
    add_figure_argument,
    add_input_arguments,
    add_run_arguments,
)
from nsgrid._diagnosis import Diagnosis, draw_diagnosis, list_outliers
from nsgrid._diagnostics import observed_values
from nsgrid._joint import JointDiagnosis, JointParts, draw_joint, draw_worst_layer, layers_of
from nsgrid._plots import draw_analysis, draw_exploration
from nsgrid._result import parts_of
from nsgrid._summary import summarise
from nsgrid._util.atomic import check_writable, write_text
from nsgrid.distributed import TiledFit
from nsgrid.estimation import Parameter
from nsgrid.io import as_text, check_output, output_suffix


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    add_model_arguments(parser)
    add_run_arguments(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FOLDER",
        help="write the parameters, regions, residuals, pictures and model here",
    )
    add_dtype_argument(parser)
    add_figure_argument(parser)


def run(options: argparse.Namespace) -> int:
    return print_report(fit_source(options.source, options.output, options), options.json)


def fit_source(source: str, folder: Path | None, options: argparse.Namespace) -> Report:
    """Read one image, fit it, and write the results into `folder` if there is one."""
    return fit_and_report(source, read_inputs(source, options), folder, options)


def fit_and_report(
    source: str, inputs: Inputs, folder: Path | None, options: argparse.Namespace
) -> Report:
    """The inputs are those of one image, or of a stack."""
    files = {} if folder is None else _plan_files(folder, inputs, options)
    fit = fit_inputs(inputs, options)
    diagnosis = fit.diagnose()
    facts = {**describe(source, inputs, fit), "problems": diagnosis.problems}
    if isinstance(fit, nsgrid.JointFit):
        errors = fit.correlation_std_error.tolist()
        facts |= {"layers": fit.layers, "correlation": fit.correlation.tolist()}
        facts |= {"correlation_std_error": errors}
        summary = fit.summary()
    else:
        summary = summarise(parts_of(fit), outliers=np.asarray(diagnosis.outliers))
        for name, value in observed_values(parts_of(fit)).items():
            facts["derived"][name]["observed"] = value
    report = Report(str(summary), facts, list(files.values()), bool(fit.converged))
    if files:
        _write_files(files, inputs, fit, diagnosis, report)
    return report


def describe(source: str, inputs: Inputs, fit: nsgrid.Fit) -> dict[str, Any]:
    return {
        "source": source,
        "shape": inputs.y.shape,
        "spacing": parts_of(fit).problem.layout.grid.spacing,
        "log": inputs.log,
        "n_observed": np.count_nonzero(np.isfinite(fit.residuals)),
        "derived": _describe_each(fit.derived),
        **describe_estimates(fit),
    }


def describe_estimates(fit: nsgrid.Fit | TiledFit) -> dict[str, Any]:
    return {
        "converged": bool(fit.converged),
        "n_regions": max(len(fit.local), 1),
        "log_likelihood": fit.log_likelihood,
        "log_likelihood_error": fit.log_likelihood_error,
        "bic": fit.bic,
        "parameters": _describe_each(fit.parameters),
    }


def _describe_each(parameters: dict[str, Parameter]) -> dict[str, Any]:
    return {name: dataclasses.asdict(each) for name, each in parameters.items()}


def _plan_files(folder: Path, inputs: Inputs, options: argparse.Namespace) -> dict[str, Path]:
    """The files to write, each known to be writable before the fit starts."""
    suffix = output_suffix(inputs.grid)
    names = {
        "summary": "summary.txt",
        "derived": "derived.csv",
        "csv": "parameters.csv",
        "json": "parameters.json",
        "regions": f"regions{suffix}",
        "residuals": f"residuals{suffix}",
        "model": "model.nsgrid",
        "outliers": "outliers.csv",
    }
    if options.regions == "auto":
        names["confidence"] = f"confidence{suffix}"
    if can_draw(options.figure):
        names["analysis"] = f"fit.{options.figure}"
        names["diagnostics"] = f"diagnostics.{options.figure}"
        if inputs.covariates and inputs.y.ndim == 2:
            names["exploration"] = f"exploration.{options.figure}"
    files = {key: folder / name for key, name in names.items()}
    for key, path in files.items():
        if key in ("regions", "residuals", "confidence"):
            check_output(path, inputs.grid, inputs.paths)
        else:
            check_writable(path, inputs.paths)
    return files


def _write_files(
    files: dict[str, Path], inputs: Inputs, fit: nsgrid.Fit, diagnosis: Diagnosis, report: Report
) -> None:
    write_text(files["summary"], report.text + "\n")
    write_text(files["derived"], _table(report.facts["derived"]))
    write_text(files["csv"], parameter_table(fit))
    write_text(files["json"], to_json(report.facts) + "\n")
    inputs.write_labels(files["regions"], fit.regions, "regions")
    if fit.partition is not None:
        confidence = np.asarray(fit.partition.confidence, np.float32)
        inputs.write_labels(files["confidence"], confidence, "confidence")
    inputs.write(files["residuals"], fit.residuals, name="residuals", units="")
    fit.save(files["model"])
    write_text(files["outliers"], _outlier_table(diagnosis))
    prefix = "log " if inputs.log else ""
    if "analysis" in files:
        with drawing(files["analysis"]) as figure:
            if isinstance(parts := parts_of(fit), JointParts):
                draw_joint(figure, parts, inputs.unlogged, prefix)
            else:
                draw_analysis(figure, parts, inputs.modelled, prefix)
        with drawing(files["diagnostics"]) as figure:
            if isinstance(diagnosis, JointDiagnosis):
                draw_worst_layer(figure, diagnosis, inputs.unlogged, prefix)
            else:
                draw_diagnosis(figure, diagnosis, inputs.modelled)
    if "exploration" in files:
        covariates = {prefix + name: values for name, values in inputs.covariates.items()}
        with drawing(files["exploration"]) as figure:
            draw_exploration(figure, inputs.modelled, covariates)


def _outlier_table(diagnosis: Diagnosis) -> str:
    header = "row", "column", "value", "residual"
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if isinstance(diagnosis, JointDiagnosis):
        writer.writerow(["layer", *header])
        for name, own in layers_of(diagnosis).items():
            writer.writerows((as_text(name), *row) for row in list_outliers(own))
    else:
        writer.writerows([header, *list_outliers(diagnosis)])
    return text.getvalue()


def parameter_table(fit: nsgrid.Fit | TiledFit) -> str:
    return _table(_describe_each(fit.parameters))


def _table(described: Mapping[str, dict[str, Any]]) -> str:
    more = ["observed"] if any("observed" in each for each in described.values()) else []
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["parameter", "value", "std_error", "lower_95", "upper_95", "status", *more])
    for name, each in described.items():
        numbers = map(float, (each["value"], each["std_error"], *each["interval"]))
        writer.writerow([as_text(name), *numbers, each["status"], *(each[key] for key in more)])
    return text.getvalue()
