from itertools import pairwise
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.pipeline import make_pipeline

from sklearn_fda_bayes import PenalizedSplineTransformer
from sklearn_fda_bayes._splines.hazard import HazardBasis, place_hazard_basis

from .support import table, walks

GRID = 1 + 22 * np.linspace(0, 1, 23) ** 1.4


def reference(name):
    return np.loadtxt(Path(__file__).parent / "reference" / f"{name}.txt")


@pytest.mark.parametrize(("name", "domain"), [("cr", None), ("cc", None), ("cc_period", (0, 24))])
def test_bases_and_penalties_equal_mgcv(name, domain):
    transformer = PenalizedSplineTransformer(grid=GRID, k=7, basis=name[:2], domain=domain).fit(
        np.eye(23)
    )
    assert_allclose(transformer.basis_functions(), reference(f"{name}_basis"), rtol=0, atol=1e-8)
    assert_allclose(
        transformer.penalties_["curve"], reference(f"{name}_penalty"), rtol=0, atol=1e-8
    )


def test_the_papers_prior_uses_mgcvs_penalty_scaling():
    transformer = PenalizedSplineTransformer(grid=GRID, k=7).fit(np.eye(23))
    scaled = transformer.penalties_["curve"] / transformer._splines[0].mgcv_scale() ** 2
    assert_allclose(scaled, reference("cr_scaled_penalty"), rtol=0, atol=1e-8)


@given(
    seed=st.integers(0, 1000),
    basis=st.sampled_from(["cr", "cc", "bs"]),
    k=st.integers(4, 20),
    unit=st.sampled_from([1e-3, 1, 1e3]),
)
def test_reparametrisation_keeps_the_integral_and_the_penalty(seed, basis, k, unit):
    rng = np.random.default_rng(seed)
    grid, curves = unit * rng.uniform(0.2, 1, 25).cumsum(), walks(6, 25, rng)
    transformer = PenalizedSplineTransformer(grid=grid, k=k, basis=basis).fit(curves)
    b = rng.standard_normal(k - (basis == "cc"))
    split = np.linalg.solve(transformer.reparametrizations_["curve"], b)
    beta = transformer.basis_functions() @ b
    assert_allclose(
        transformer.transform(curves) @ split,
        integrate.trapezoid(curves * beta, grid),
        atol=1e-8 * unit,
    )
    b_r = split[["_Xr" in name for name in transformer.get_feature_names_out()]]
    assert_allclose(b_r @ b_r, b @ transformer.penalties_["curve"] @ b, rtol=1e-8)
    assert_allclose(transformer.coef_function(split)["beta"], beta, atol=1e-8)


def test_b_spline_penalty_is_the_integral_of_the_squared_second_derivative():
    transformer = PenalizedSplineTransformer(grid=GRID, basis="bs").fit(np.eye(23))
    b = np.linalg.lstsq(transformer.basis_functions(), GRID**3)[0]
    assert_allclose(b @ transformer.penalties_["curve"] @ b, 12 * (23**3 - 1))


@pytest.mark.parametrize(
    ("options", "weights"),
    [
        ({}, [0.5, 1.5, 2.5, 1.5]),
        ({"domain": (0, 10)}, [1.5, 1.5, 2.5, 4.5]),
        ({"domain": (0, 10), "basis": "cc"}, [2.5, 1.5, 2.5, 3.5]),
        ({"quadrature": "riemann"}, [1, 2, 3, 3]),
        ({"quadrature": "riemann", "domain": (0, 10), "basis": "cc"}, [1, 2, 3, 4]),
        ({"quadrature": [4, 3, 2, 1]}, [4, 3, 2, 1]),
    ],
)
def test_quadrature_weights(options, weights):
    features = PenalizedSplineTransformer(grid=[1, 2, 4, 7], k=4, **options).fit_transform(
        np.eye(4)
    )
    assert_allclose(features[:, -1], weights)  # the last function is the constant


def test_several_curves_with_scalars_and_names():
    X, _ = table()
    transformer = PenalizedSplineTransformer(
        curves={"early": slice(0, 6), "late": slice("w_7", "w_12")},
        k={"early": 3, "late": 4},
        basis={"late": "cc"},
        grid={"late": range(6)},
    )
    features = transformer.set_output(transform="pandas").fit_transform(X)
    assert list(features) == [
        "early_Xr1",
        "early_Xf1",
        "early_Xf2",
        "late_Xr1",
        "late_Xr2",
        "late_Xf1",
        "age",
        "sex_m",
    ]
    alone = PenalizedSplineTransformer(k=4, basis="cc", grid=range(6)).fit_transform(
        X.iloc[:, 6:12]
    )
    assert_allclose(features.filter(like="late"), alone)
    assert_allclose(features[["age", "sex_m"]], np.column_stack([X["age"], X["sex"] == "m"]))


@pytest.mark.parametrize("linear", [LinearRegression(), Ridge(1e-9)])
def test_a_linear_model_recovers_beta_between_grid_points(linear):
    grid, curves = np.linspace(0, 2, 80), walks(200, 80, np.random.default_rng(0))
    y = integrate.trapezoid(curves * np.sin(np.pi * grid), grid)
    pipeline = make_pipeline(PenalizedSplineTransformer(grid=grid, k=15), linear).fit(curves, y)
    found = pipeline[0].coef_function(pipeline[1].coef_, grid=[0.123, 1.01, 1.77])
    assert_allclose(found["beta"], np.sin(np.pi * found["t"]), atol=0.01)


def test_a_k_too_large_is_reduced_with_a_warning():
    with pytest.warns(UserWarning, match="k=10 .* reduced to 6"):
        assert PenalizedSplineTransformer().fit_transform(np.eye(6)).shape == (6, 6)


def test_large_arrays_are_read_in_chunks(tmp_path):
    curves = np.random.default_rng(0).standard_normal((9000, 500), dtype=np.float32)
    np.save(tmp_path / "curves.npy", curves)
    expected = PenalizedSplineTransformer().fit_transform(curves.astype(float))
    for X in (
        curves,
        np.load(tmp_path / "curves.npy", mmap_mode="r"),
        dask.array.from_array(curves, (1000, 500)),
    ):
        assert_allclose(PenalizedSplineTransformer().fit_transform(X), expected, atol=1e-12)

    computed = []
    lazy = dask.array.from_array(curves, (1000, 500))
    with dask.callbacks.Callback(start=lambda graph: computed.append(len(graph))):
        PenalizedSplineTransformer().fit_transform(lazy)
    assert len(computed) >= 3


def test_nan_rows_are_named_across_chunks():
    curves = pd.DataFrame(np.ones((9000, 500)), index=np.arange(9000) + 100)
    curves.iloc[[5, 8990], 3] = np.nan
    with pytest.raises(ValueError, match="rows 105, 9090"):
        PenalizedSplineTransformer().fit(curves)


def test_m_and_i_splines_equal_splines2():
    basis, times = HazardBasis(0.0, np.array([0, 1, 2.5, 7, 10])), np.linspace(0, 10, 21)
    assert_allclose(basis.hazard(times), reference("m_splines"), rtol=0, atol=1e-10)
    assert_allclose(basis.cumulative(times), reference("i_splines"), rtol=0, atol=1e-10)


@given(
    seed=st.integers(0, 1000),
    size=st.integers(4, 14),
    delay=st.sampled_from([0, 5]),
    digits=st.sampled_from([0, 6]),
)
def test_hazard_bases_integrate_to_their_cumulatives(seed, size, delay, digits):
    events = (delay + np.random.default_rng(seed).exponential(2, 80)).round(digits)
    basis = place_hazard_basis(events, np.ones(80), 0, events.max() + seed % 2, size)
    assert basis.size <= size
    assert (np.diff(basis.knots) > 0).all()
    edges = np.append(basis.edges, basis.knots[-1] + 3)
    pieces = [
        integrate.fixed_quad(lambda t: basis.hazard(t).T, a, b)[0] for a, b in pairwise(edges)
    ]
    assert_allclose(np.cumsum(pieces, axis=0), basis.cumulative(edges[1:]), atol=1e-9)
