"""Writing a fitted model's plain program and its data."""

import json
import os
import warnings
from pathlib import Path

import numpy as np

from .._engines.run import program_path
from .._results.response_fit import ResponseFit
from .._results.scalar_fit import ScalarFit
from .responses import response_program
from .scalar import scalar_program


def export_stan(fit: ScalarFit | ResponseFit, folder: str | os.PathLike[str]) -> tuple[Path, Path]:
    if fit.prior is None:
        raise ValueError(
            "export_stan needs the prior that was fitted, and this model was saved by a release "
            "that did not record it. Fit the model again."
        )
    with warnings.catch_warnings():
        # The design is built again from the training rows, and the fit has given its warnings.
        warnings.simplefilter("ignore", UserWarning)
        if isinstance(fit, ScalarFit):
            name, data = scalar_program(fit, fit.prior)
        else:
            name, data = response_program(fit, fit.prior)
    source = program_path(f"plain/{name}").read_bytes()
    program, data_file = Path(folder, f"{name}.stan"), Path(folder, f"{name}.json")
    if program.exists() and program.read_bytes() != source:
        raise FileExistsError(
            f"{program} differs from the program that would be written, so it may hold your "
            "changes. Rename it, or export to another folder."
        )
    entries = (f'"{key}": {json.dumps(np.asarray(value).tolist())}' for key, value in data.items())
    program.parent.mkdir(parents=True, exist_ok=True)
    program.write_bytes(source)
    data_file.write_text("{\n" + ",\n".join(entries) + "\n}\n", encoding="utf-8")
    return program, data_file
