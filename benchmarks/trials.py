"""Known effects planted on real curves, fitted at default settings: the project's main evidence.

--designs picks the trials of response curves, and --studies those of predictor curves. Finished
batches are kept, so an interrupted run resumes. Every cell of the former, with each figure's Monte
Carlo error, is written to response_trials.csv in the output folder.
"""

import numpy as np
import pandas as pd

from . import predictor_trials
from .batches import markdown, run_tasks, seed_batches, study_parser
from .response_trials import DESIGNS, response_trial

CELL = ["design", "curves", "n", "shape"]
RATIOS = ("error", "width")
SLOW = ("surface", "bernoulli", "poisson")


def _influence(replicates):
    """Each replicate's figures, such that a cell's figure is their mean.

    Where least squares was fitted too, error and width become ratios to its mean, linearised.
    """
    values = replicates.drop(columns=[*CELL, "seed"]).astype(float)
    means = values.groupby([replicates[key] for key in CELL]).transform("mean")
    for name in RATIOS if "LS error" in values else ():
        ratio, rival = means[name] / means[f"LS {name}"], values.pop(f"LS {name}")
        values[f"{name} / LS"] = ratio + (values[name] - ratio * rival) / means[f"LS {name}"]
    return replicates[[*CELL, "seed"]].join(values)


def cells(values):
    by_cell = values.drop(columns="seed").groupby(CELL, sort=False)
    errors = by_cell.sem().add_suffix(" MC error")
    return by_cell.size().rename("replicates").to_frame().join([by_cell.mean(), errors])


def _average(values, name):
    """Over the cells. They share their curves, so the error is taken between seeds."""
    by_seed = values.groupby("seed")[name].mean().dropna()
    if by_seed.empty:
        return ""
    if "/" in name:
        return f"{by_seed.mean():.2f} ({by_seed.sem():.2f})"
    return f"{100 * by_seed.mean():.1f} ({100 * by_seed.sem():.1f})"


def _summary(values):
    by_cell, null = cells(values), values["shape"] == "none"
    worst_error = by_cell["error / LS"].max()
    return {
        "cells": len(by_cell),
        "pointwise": _average(values, "pointwise"),
        "least": f"{100 * by_cell['pointwise'].min():.1f}",
        "simultaneous": _average(values, "simultaneous"),
        "least ": f"{100 * by_cell['simultaneous'].min():.0f}",
        "false findings": _average(values[null], "finding"),
        "power": _average(values[~null], "finding"),
        "error / LS": _average(values, "error / LS"),
        "most": "" if np.isnan(worst_error) else f"{worst_error:.2f}",
        "width / LS": _average(values, "width / LS"),
    }


def _least_squares_summary(values):
    null = values["shape"] == "none"
    return {
        "pointwise": _average(values, "LS pointwise"),
        "simultaneous": _average(values, "LS simultaneous"),
        "false findings": _average(values[null], "LS finding"),
        "power": _average(values[~null], "LS finding"),
    }


def _warnings(values):
    return {name: _average(values, name) for name in values if name.startswith("warns")}


def _table(title, values, keys, summarise):
    rows = [
        dict(zip(keys, key, strict=True)) | summarise(part)
        for key, part in values.groupby(keys, sort=False)
    ]
    if rows:
        print(f"\n### {title}\n\n{markdown(pd.DataFrame(rows))}")


def report(values):
    values = values.reindex(columns=list(dict.fromkeys([*values, "error / LS", "width / LS"])))
    complete, rivalled = values.query("design == 'complete'"), values.dropna(subset="error / LS")
    _table("By design", values, ["design"], _summary)
    for key in ("curves", "n", "shape"):
        _table(f"Complete curves, by {key}", complete, [key], _summary)
    _table("Surfaces", values.query("design == 'surface'"), ["shape", "n"], _summary)
    _table("Least squares", rivalled, ["design"], _least_squares_summary)
    _table("Warnings", values, ["design"], _warnings)


def run_responses(options):
    tasks = [
        dict(zip(CELL, (design, *cell), strict=True)) | {"seeds": seeds}
        for design in options.designs
        for seeds in seed_batches(options.replicates or (20 if design in SLOW else 50))
        for cell in DESIGNS[design][1]()
    ]
    values = _influence(run_tasks(response_trial, tasks, options))
    cells(values).to_csv(options.output / "response_trials.csv", float_format="%.3g")
    report(values)
    return values


def main(arguments=None):
    parser = study_parser(__doc__)
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    studies = list(predictor_trials.STUDIES)
    parser.add_argument("--studies", nargs="*", choices=studies, default=studies)
    parser.add_argument("--replicates", type=int, help="a cell; by default 50, or 20 if slow")
    options = parser.parse_args(arguments)
    predictor_trials.main(options, options.studies)
    return run_responses(options) if options.designs else None


if __name__ == "__main__":
    main()
