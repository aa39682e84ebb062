"""The search for the scales' mode and covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_fda_bayes._common import CHUNK_VALUES
from sklearn_fda_bayes._inference.optimise import covariance_root


@pytest.mark.parametrize("n_scales", [3, 120])
def test_a_normal_density_gives_its_covariance_from_requests_of_bounded_size(n_scales):
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(n_scales, 4 * n_scales))
    covariance, centre = factor @ factor.T / (40 * n_scales), rng.normal(size=n_scales)
    density = stats.multivariate_normal(centre, covariance)

    def evidence(points):
        assert points.size <= CHUNK_VALUES
        return density.logpdf(points)

    root = covariance_root(evidence, centre, np.sqrt(np.diag(covariance)), np.ones(n_scales, bool))
    assert_allclose(root @ root.T, covariance, atol=1e-9)
