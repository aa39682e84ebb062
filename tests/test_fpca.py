import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_fda_bayes import FPCA, curves_from_long

from .support import with_gaps

GRID = np.linspace(0, 1, 60) ** 1.3
WEIGHTS = np.convolve(np.diff(GRID), [0.5, 0.5])
FUNCTIONS = np.sqrt(2) * np.array(
    [np.sin(np.pi * GRID), np.sin(2 * np.pi * GRID), np.sin(3 * np.pi * GRID)]
)
EIGENVALUES, MEAN = np.array([4, 2, 0.7]), 20 + 5 * np.cos(4 * GRID)


def simulate(n, design="dense"):
    rng = np.random.default_rng(0)
    latent = MEAN + rng.normal(0, np.sqrt(EIGENVALUES), (n, 3)) @ FUNCTIONS
    curves = rng.normal(latent, 0.5)
    if design == "sparse":
        order = rng.random(curves.shape).argsort(axis=1)
        curves[order >= rng.integers(3, 9, (n, 1))] = np.nan
    return with_gaps(curves, 0.3 * (design == "gappy"), rng), latent


@pytest.mark.parametrize(
    ("design", "n", "noise_tolerance"),
    [("dense", 1000, 0.03), ("gappy", 1000, 0.03), ("sparse", 2000, 0.2)],
)
def test_known_components_are_recovered(design, n, noise_tolerance):
    curves, latent = simulate(n, design)
    fpca = FPCA(grid=GRID, n_components=3).fit(curves)
    assert_allclose(fpca.components_ * WEIGHTS @ fpca.components_.T, np.eye(3), atol=1e-8)
    assert (np.abs(np.diag(fpca.components_ * WEIGHTS @ FUNCTIONS.T)) > 0.97).all()
    assert_allclose(fpca.explained_variance_, EIGENVALUES, rtol=0.15)
    assert fpca.noise_variance_ == pytest.approx(0.25, rel=noise_tolerance)
    assert_allclose(fpca.mean_, latent.mean(axis=0), atol=0.3 if design == "sparse" else 0.1)
    assert (fpca.components_.max(axis=1) > 0.999 * -fpca.components_.min(axis=1)).all()
    assert np.mean((fpca.inverse_transform(fpca.transform(curves)) - latent) ** 2) < (
        0.8 if design == "sparse" else 0.04
    )


@pytest.mark.parametrize("share_missing", [0, 0.5])
@pytest.mark.parametrize("seed", range(6))
def test_weak_components_of_few_curves_are_not_taken_for_noise(seed, share_missing):
    rng, order = np.random.default_rng(seed), np.arange(1, 7)[:, None]
    functions = np.sqrt(2) * np.cos(np.pi * order * np.linspace(0, 1, 24)) / order
    curves = with_gaps(
        rng.normal(rng.standard_normal((80, 6)) @ functions, 0.2), share_missing, rng
    )
    assert FPCA().fit(curves).noise_variance_ == pytest.approx(0.04, abs=0.035)


def test_pve_chooses_the_number_of_components():
    curves = simulate(500)[0]
    assert [FPCA(grid=GRID, pve=pve).fit(curves).n_components_ for pve in (0.5, 0.8, 0.99)] == [
        1,
        2,
        3,
    ]


def test_scores_are_conditional_expectations():
    curves = simulate(200, "gappy")[0]
    fpca = FPCA(grid=GRID).fit(curves[1:])
    seen = ~np.isnan(curves[0])
    loadings = fpca.components_[:, seen] * fpca.explained_variance_[:, None]
    covariance = fpca.components_[:, seen].T @ loadings + fpca.noise_variance_ * np.eye(seen.sum())
    assert_allclose(
        fpca.transform(curves[:1])[0],
        loadings @ np.linalg.solve(covariance, (curves[0] - fpca.mean_)[seen]),
    )


def test_one_component_an_unobserved_point_and_an_empty_curve():
    curves = simulate(300)[0]
    curves[:, 30] = curves[4] = np.nan
    fpca = FPCA(grid=GRID, n_components=1).set_output(transform="pandas").fit(curves)
    assert fpca.components_[0, 30] == pytest.approx(FUNCTIONS[0, 30], abs=0.2)
    with pytest.warns(UserWarning, match="no observed point in rows 4"):
        assert fpca.transform(curves).loc[4, "fpca0"] == 0


def test_units_and_direction_do_not_matter():
    curves = simulate(200, "gappy")[0]
    first, second = (
        FPCA(grid=GRID).fit(curves),
        FPCA(grid=1000 * GRID[::-1]).fit(1e-4 * curves[:, ::-1]),
    )
    assert_allclose(second.explained_variance_, 1e-5 * first.explained_variance_, rtol=1e-4)
    assert_allclose(second.components_[:, ::-1] * np.sqrt(1000), first.components_, atol=1e-3)


RECORDS = pd.DataFrame({"id": ["b", "a", "a", "b"], "day": [2, 10, 2, -1.5], "cd4": [1, 2, 3, 4]})
NAMES = {"subject": "id", "time": "day", "value": "cd4"}


@pytest.mark.parametrize(
    "frame",
    [
        RECORDS,
        pl.from_pandas(RECORDS),
        RECORDS.convert_dtypes(),
        RECORDS.astype({"id": "category"}),
    ],
)
def test_curves_from_long(frame):
    wide, grid = curves_from_long(frame, **NAMES)
    assert_array_equal(grid, [-1.5, 2, 10])
    assert list(wide) == ["cd4_-1.5", "cd4_2", "cd4_10"]
    assert list(wide.index) == ["a", "b"]
    assert_array_equal(wide, [[np.nan, 3, 2], [4, 1, np.nan]])


def test_duplicate_records_need_a_rule():
    doubled = pd.concat([RECORDS, RECORDS[:1].assign(cd4=5)])
    with pytest.raises(ValueError, match=r"\('b', 2.0\).*aggregate="):
        curves_from_long(doubled, **NAMES)
    assert curves_from_long(doubled, aggregate="max", **NAMES)[0].loc["b", "cd4_2"] == 5


def test_own_times_go_onto_a_stated_resolution():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(5000).repeat(4), "day": rng.random(20000)}).assign(
        cd4=lambda f: f["day"]
    )
    with pytest.warns(UserWarning, match="moved by up to 0.01"):
        wide, grid = curves_from_long(frame, max_points=51, **NAMES)
    assert wide.shape == (5000, 51)
    assert np.nanmax(np.abs(wide - grid)) <= 0.01


def test_new_records_go_onto_the_training_grid():
    wide, grid = curves_from_long(RECORDS, **NAMES)
    assert curves_from_long(RECORDS[1:3], grid=grid, **NAMES)[0].equals(wide[:1])
    with pytest.raises(ValueError, match="outside the grid"):
        curves_from_long(RECORDS.assign(day=RECORDS["day"] + 50), grid=grid, **NAMES)


def test_times_of_day_become_hours():
    frame = RECORDS.assign(
        day=[datetime.time(6, 30), datetime.time(12), datetime.time(6, 30), datetime.time(0)]
    )
    assert_array_equal(curves_from_long(frame, **NAMES)[1], [0, 6.5, 12])


def test_dropout_at_random_does_not_bias_the_mean():
    rng, t = np.random.default_rng(2), np.arange(11.0)
    latent = rng.normal(size=(800, 1)) + rng.normal(0, 0.15, (800, 1)) * t
    curves = rng.normal(latent, 0.3)
    leaves = rng.random((800, 10)) < np.where(curves[:, :-1] > 0.5, 0.35, 0.02)
    curves[:, 1:][leaves.cumsum(axis=1) > 0] = np.nan
    assert np.nanmean(curves[:, -1]) < latent[:, -1].mean() - 0.7
    fpca = FPCA(grid=t).fit(curves)
    assert_allclose(fpca.mean_, latent.mean(axis=0), atol=0.12)
    variance = fpca.explained_variance_ @ fpca.components_**2
    assert_allclose(variance, latent.var(axis=0), rtol=0.2)


def test_sharp_peaks_of_the_mean_are_not_taken_for_noise():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 300)
    peaks = np.exp(-0.5 * ((t[:, None] - [0.2, 0.5, 0.53]) / 0.008) ** 2).sum(axis=1)
    curves = rng.normal(10 * peaks + rng.normal(size=(60, 1)) * t, 0.1)
    assert FPCA().fit(curves).noise_variance_ == pytest.approx(0.01, rel=0.1)
