"""Running a study's tasks in parallel, with a progress bar, so that it can be resumed."""

import argparse
import contextlib
import hashlib
import json
import warnings
from pathlib import Path

import joblib
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from tqdm.auto import tqdm

# Short chains: a study averages over replicates, which swamps their Monte Carlo error.
SHORT_CHAINS = {"chains": 1, "draws": 500, "warmup": 150}
BATCH = 50


def study_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--output",
        type=Path,
        default=Path("benchmarks/runs"),
        help="finished batches are kept here and not run again",
    )
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--dask", metavar="ADDRESS", help="run on this Dask scheduler")
    return parser


def seed_batches(replicates):
    return [
        list(range(start, min(start + BATCH, replicates))) for start in range(0, replicates, BATCH)
    ]


def _run(function, task, path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # short chains have a low ESS by design
        return path, function(**task)


@contextlib.contextmanager
def _cluster(address):
    if address is None:
        yield
        return
    from distributed import Client

    with Client(address), joblib.parallel_config(backend="dask"):
        yield


def run_tasks(function, tasks, options):
    """Call `function(**task)`, which returns a list of rows, for every task not yet on disk."""
    folder = options.output / function.__name__
    folder.mkdir(parents=True, exist_ok=True)
    keys = (hashlib.sha256(json.dumps(task, sort_keys=True).encode()).hexdigest() for task in tasks)
    paths = [folder / f"{key[:20]}.json" for key in keys]
    waiting = [(task, path) for task, path in zip(tasks, paths, strict=True) if not path.exists()]
    with _cluster(options.dask):
        parallel = joblib.Parallel(options.jobs, return_as="generator_unordered", batch_size=1)
        finished = parallel(joblib.delayed(_run)(function, *item) for item in waiting)
        for path, rows in tqdm(finished, initial=len(tasks) - len(waiting), total=len(tasks)):
            # Renamed into place, so that an interruption leaves no half-written batch.
            path.with_suffix(".part").write_text(json.dumps(rows, default=float))
            path.with_suffix(".part").replace(path)
    return pd.DataFrame([row for path in paths for row in json.loads(path.read_text())])


def markdown(frame):
    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.fillna("").to_numpy().tolist()]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
