"""The NHANES file of the paper's application."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._common import listing

_COVARIATES = ["age", "gender", "race", "BMI", "PIR", "CHD", "education"]
_MINUTES = 1440


def _read_columns(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            "read_nhanes needs rdata: install this package's 'nhanes' extra."
        ) from error

    def unchanged(value: Any, attributes: Mapping[str, Any]) -> Any:
        return value

    # rdata's own data frames cannot hold a matrix as a column, so keep the list of columns.
    classes = ("data.frame", "tbl_df", "tbl", "AsIs", "matrix", "array")
    constructors: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **dict.fromkeys(classes, unchanged),
    }
    columns = rdata.read_rds(path, constructor_dict=constructors)
    return (
        {str(name): values for name, values in columns.items()} if isinstance(columns, dict) else {}
    )


def read_nhanes(path: str | os.PathLike[str]) -> Bunch:
    """Read ``nhanes_fda_with_r.rds``, with the exclusions of Jiang, Crainiceanu and Cui (2025).

    Participants are left out if the outcome or a covariate is missing, or if their answer on
    coronary heart disease is "Refused".

    Parameters
    ----------
    path : path
        The file, from https://www.ciprianstats.org/sites/default/files/nhanes/nhanes_fda_with_r.rds.

    Returns
    -------
    nhanes : Bunch
        ``data``: the seven covariates, and activity in columns ``MIMS_1`` to ``MIMS_1440``.
        ``target``: the file's ``event``, 1 for a death. ``grid``: the middle of each minute, in
        hours. ``excluded``: how many rows each rule left out.
    """
    columns = _read_columns(path)
    if absent := [name for name in (*_COVARIATES, "event", "MIMS") if name not in columns]:
        raise ValueError(f"{path} is not the NHANES data frame: it has no {listing(absent)}.")
    activity = columns["MIMS"]
    activity = (
        np.column_stack(list(activity.values()))
        if isinstance(activity, dict)
        else np.asarray(activity)
    )
    if activity.shape[1:] != (_MINUTES,):
        raise ValueError(f"MIMS must have {_MINUTES} columns; it has shape {activity.shape}.")
    frame = pd.DataFrame({name: columns[name] for name in (*_COVARIATES, "event")})
    no_outcome = frame["event"].isna()
    no_covariate = frame[_COVARIATES].isna().any(axis=1) & ~no_outcome
    refused = frame["CHD"].isin(["Refused"]) & ~no_outcome & ~no_covariate
    kept = ~(no_outcome | no_covariate | refused)
    minutes = pd.DataFrame(activity, columns=[f"MIMS_{minute + 1}" for minute in range(_MINUTES)])
    return Bunch(
        data=pd.concat([frame.loc[kept, _COVARIATES], minutes[kept]], axis=1),
        target=frame.loc[kept, "event"].astype(int),
        grid=(np.arange(_MINUTES) + 0.5) / 60,
        excluded={
            "missing outcome": int(no_outcome.sum()),
            "missing covariate": int(no_covariate.sum()),
            "refused": int(refused.sum()),
        },
    )
