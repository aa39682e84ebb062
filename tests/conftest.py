import os

import pytest
from hypothesis import settings

from benchmarks import data
from sklearn_fda_bayes._engines import embedded

embedded.load()  # on the main thread, where some tests evaluate Stan programs directly
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real():
    if not data.FOLDER.is_dir():
        pytest.skip(f"The real data are not in {data.FOLDER}; set FDA_BAYES_DATA to their folder.")
    return data


@pytest.fixture
def no_sampling(monkeypatch):
    """Fails a test whose bad input gets as far as Stan."""
    monkeypatch.setattr(
        "sklearn_fda_bayes._engines.embedded.sample", lambda *_: pytest.fail("Stan ran")
    )
