from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_fda_bayes import datasets


def test_tecator_comes_with_its_permission_note():
    tecator = datasets.load_tecator()
    assert tecator.data.shape == (215, len(tecator.grid))
    assert tecator.frame.loc[0, ["water", "fat", "protein"]].tolist() == [60.5, 22.5, 16.7]
    assert "as long as this permission note is attached" in tecator.DESCR


def test_read_nhanes_applies_the_papers_exclusions():
    nhanes = datasets.read_nhanes(Path(__file__).parent / "reference" / "nhanes_layout.rds")
    assert nhanes.excluded == {"missing outcome": 1, "missing covariate": 2, "refused": 1}
    assert nhanes.target.tolist() == [0, 1, 1, 0]
    assert nhanes.data["CHD"].tolist() == ["No", "Yes", "Don't know", "No"]
    assert_allclose(
        nhanes.data.filter(like="MIMS_"), np.add.outer([1, 2, 6, 8], np.arange(1, 1441) // 60) / 4
    )


def test_the_simulators_follow_the_papers_design():
    s = datasets.make_sofr(
        20_000, signal=3, noise_sd=2, components=[[1, 1, 1], [-1, 0, 1]], random_state=0
    )
    assert_allclose(s.beta, 3 * (0.084 - (s.grid - 0.5) ** 2))
    assert_allclose(s.latent.var(axis=0), 2.25 * (1 + (2 * s.grid - 1) ** 2), rtol=0.05)
    assert np.std(s.data - s.latent) == pytest.approx(2, rel=0.01)
    assert np.std(s.target - (s.latent * s.beta).mean(axis=1)) == pytest.approx(1.5, rel=0.02)

    s = datasets.make_cox(20_000, signal=0, random_state=0)
    survival = stats.ecdf(
        stats.CensoredData.right_censored(s.target["time"], ~s.target["event"])
    ).sf
    assert survival.evaluate(10) == pytest.approx(np.exp(-1), abs=0.02)
    assert s.target["event"].mean() == pytest.approx(0.5, abs=0.02)

    s = datasets.make_fosr(20_000, signal=4, random_state=0)
    assert_allclose(np.polyfit(s.data[:, 0], s.target, 1)[0], s.beta, atol=0.04)
