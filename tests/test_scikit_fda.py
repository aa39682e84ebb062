"""scikit-fda's containers: the real ones where it is installed, and stand-ins everywhere."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import cross_val_score

from sklearn_fda_bayes import FPCA, BayesianFoSR, JointFPCARegressor, PenalizedSplineTransformer

from .support import QUICK, short_chains, walks

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:Times were moved")]
HOURS = np.arange(12) * 2 + 0.5
VALUES = walks(40, 12, np.random.default_rng(0))


class StandIns:
    """What the library and scikit-learn's splitters use of scikit-fda 0.10."""

    class FDataGrid:
        dim_domain = dim_codomain = 1

        def __init__(self, values, points):
            self.data_matrix, self.grid_points = values[:, :, None], (points,)
            self.domain_range = ((points[0], points[-1]),)

    class FDataIrregular:
        dim_domain = dim_codomain = 1

        def __init__(self, start_indices, points, values, *, domain_range):
            self.start_indices, self.shape = start_indices, start_indices.shape
            self.points, self.values = points[:, None], values[:, None]
            self.domain_range = (domain_range,)

        def __len__(self):
            return len(self.start_indices)

        def __getitem__(self, key):
            parts = (np.split(a[:, 0], self.start_indices[1:]) for a in (self.points, self.values))
            rows = np.arange(len(self))[key]
            picked = ([curves[row] for row in rows] for curves in parts)
            return irregular(StandIns, *picked, self.domain_range[0])


@pytest.fixture(params=["stand-ins", "scikit-fda"])
def library(request):
    if request.param == "stand-ins":
        return StandIns
    return pytest.importorskip("skfda.representation")


def irregular(library, points, values, domain):
    starts = np.cumsum([0, *map(len, points[:-1])])
    return library.FDataIrregular(
        starts, np.concatenate(points), np.concatenate(values), domain_range=domain
    )


def lines_at_own_times(library, n, points_each):
    """Noisy lines on (0, 10), and their levels."""
    rng = np.random.default_rng(0)
    times, levels = np.sort(rng.uniform(0, 10, (n, points_each))), rng.normal(size=n)
    values = rng.normal(levels[:, None] + times / 5, 0.2)
    return irregular(library, times, values, (0, 10)), levels


def test_curves_on_a_grid_bring_it_along(library):
    transformer = PenalizedSplineTransformer()
    assert_allclose(
        transformer.fit_transform(library.FDataGrid(VALUES, HOURS)),
        PenalizedSplineTransformer(grid=HOURS).fit_transform(VALUES),
    )
    with pytest.raises(ValueError, match="another grid"):
        transformer.transform(library.FDataGrid(VALUES, 2 * HOURS))


def test_irregular_curves_are_a_table_with_gaps(library):
    seen = VALUES < 1
    points, values = (
        [row[kept] for row, kept in zip(a, seen, strict=True)]
        for a in (np.tile(HOURS, (40, 1)), VALUES)
    )
    assert_allclose(
        FPCA().fit_transform(irregular(library, points, values, (0.5, 22.5))),
        FPCA(grid=HOURS).fit_transform(np.where(seen, VALUES, np.nan)),
    )


def test_complete_curves_in_a_wider_domain_get_no_gaps(library):
    assert_allclose(
        PenalizedSplineTransformer().fit_transform(
            irregular(library, [HOURS] * 40, VALUES, (0, 24))
        ),
        PenalizedSplineTransformer(grid=HOURS, domain=(0, 24)).fit_transform(VALUES),
    )


@pytest.mark.parametrize("points_each", [4, 8])  # few enough to keep the exact times, and too many
def test_the_grid_of_irregular_curves_spans_their_domain(library, points_each):
    curves, levels = lines_at_own_times(library, 40, points_each)
    fpca = FPCA(n_components=1, k=5).fit(curves)
    assert_array_equal(fpca.grid_[[0, -1]], [0, 10])
    at_the_ends = irregular(library, [[0.0, 10.0]] * 40, levels[:, None] + [0, 2], (0, 10))
    assert np.corrcoef(fpca.transform(at_the_ends)[:, 0], levels)[0, 1] > 0.99


def test_irregular_curves_go_onto_a_given_grid(library):
    (curves, levels), grid = lines_at_own_times(library, 40, 6), np.linspace(0, 10, 11)
    assert_array_equal(FPCA(grid=grid, k=5).fit(curves).grid_, grid)
    model = BayesianFoSR(grid=grid, k=4, **QUICK).fit(levels[:, None], curves)
    assert_allclose(model.predict([[1.0]])[0], 1 + grid / 5, atol=0.2)
    assert model.score(levels[:, None], curves) > 0.9


@pytest.mark.parametrize("grid", [None, {"curve": np.linspace(0, 10, 21)}])
def test_irregular_curves_in_cross_validation(library, grid):
    curves, levels = lines_at_own_times(library, 60, 8)
    y = np.random.default_rng(1).normal(levels, 0.2)
    model = JointFPCARegressor(grid=grid, k=4, n_components=1, **QUICK)
    assert cross_val_score(model, curves, y, cv=2, error_score="raise").min() > 0.8
