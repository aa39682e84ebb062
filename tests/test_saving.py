import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import joblib
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_fda_bayes._saving import FORMAT_VERSION

from .saved import NAMES, behaviour, unfitted
from .support import fitted, short_chains

pytestmark = [pytest.mark.arviz, short_chains]
FOLDER = Path(__file__).parent / "saved"

WITHOUT_ENGINES = """
import sys, joblib, pickle
sys.modules["stanli"] = sys.modules["cmdstanpy"] = None
from tests.saved import behaviour
folder = sys.argv[1]
with open(f"{folder}/models.pickle", "rb") as file:
    loaded = pickle.load(file) + joblib.load(f"{folder}/models.joblib")
joblib.dump([behaviour(*case) for case in loaded], f"{folder}/found")
"""


def test_round_trips_in_a_fresh_process_with_no_engine(tmp_path):
    cases = [
        (model.fit(X, y), X[:3], None if y is None else y[:3])
        for model, X, y in map(unfitted, NAMES)
    ]
    (tmp_path / "models.pickle").write_bytes(pickle.dumps(cases))
    joblib.dump(cases, tmp_path / "models.joblib")
    subprocess.run(
        [sys.executable, "-c", WITHOUT_ENGINES, tmp_path], cwd=FOLDER.parents[1], check=True
    )
    for case, found in zip(2 * cases, joblib.load(tmp_path / "found"), strict=True):
        expected = behaviour(*case)
        assert_array_equal(
            *(values.get("predict", values.get("transform")) for values in (found, expected))
        )
        for key, values in expected.items():
            assert_allclose(found[key], values, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize(
    "path",
    sorted(FOLDER.glob("format_*/*.pickle")),
    ids=lambda path: f"{path.parent.name}-{path.stem}",
)
def test_saved_models_open_whole(path):
    stored = pickle.loads(path.read_bytes())
    found = behaviour(stored["model"], pd.DataFrame(stored["X"]), stored["y"])
    for key, values in stored["expected"].items():
        assert_allclose(found[key], values, rtol=1e-7, atol=1e-10)


def test_the_current_format_has_a_file_for_every_example():
    assert {path.stem for path in (FOLDER / f"format_{FORMAT_VERSION}").iterdir()} == set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_names_only_numpy_and_the_public_class(name):
    model, X, y = unfitted(name)
    texts = {
        text
        for _, text, _ in pickletools.genops(pickle.dumps(model.fit(X, y)))
        if isinstance(text, str)
    }
    assert {text for text in texts if text.startswith(("sklearn", "pandas", "scipy"))} == {
        "sklearn_fda_bayes"
    }


def test_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as later_release:
        later_release.setattr("sklearn_fda_bayes._saving.FORMAT_VERSION", FORMAT_VERSION + 1)
        stored = pickle.dumps(fitted("sofr")[0])
    with pytest.raises(ValueError, match=f"saved in format {FORMAT_VERSION + 1}.*Upgrade"):
        pickle.loads(stored)
