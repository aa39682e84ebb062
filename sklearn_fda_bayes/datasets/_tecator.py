"""The Tecator meat spectra."""

from importlib import resources

import numpy as np
import pandas as pd
from sklearn.utils import Bunch


def load_tecator() -> Bunch:
    """Near-infrared spectra of 215 samples of meat, recorded on a Tecator Infratec analyser.

    Returns
    -------
    tecator : Bunch
        ``data``: the absorbances, in columns ``nir_1`` to ``nir_100``. ``grid``: their wavelengths,
        taken as even from 850 to 1050 nm. ``target``: percent fat. ``frame``: the spectra with
        ``water``, ``fat`` and ``protein``. ``DESCR``: the permission note, which must go with any
        copy of the data.
    """
    folder = resources.files(__package__)
    with folder.joinpath("tecator.csv").open("rb") as file:
        frame = pd.read_csv(file)
    return Bunch(
        data=frame.filter(like="nir_"),
        target=frame["fat"],
        grid=np.linspace(850, 1050, 100),
        frame=frame,
        DESCR=folder.joinpath("tecator.txt").read_text(encoding="utf-8"),
    )
