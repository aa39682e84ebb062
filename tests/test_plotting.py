import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sksurv.nonparametric import kaplan_meier_estimator

from sklearn_fda_bayes import FPCA, plotting

from .support import example, fitted, short_chains, table

pytestmark = [short_chains, pytest.mark.filterwarnings("ignore:Some times lie past")]


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close("all")


def test_coef_function_draws_the_mean_and_both_bands(ax):
    model = fitted("sofr")[0]
    assert plotting.plot_coef_function(model, level=0.9, ax=ax) is ax
    expected = model.coef_function(grid=ax.lines[0].get_xdata(), level=0.9)
    assert_allclose(
        [line.get_ydata() for line in ax.lines[:5]],
        expected[["cma_lower", "cma_upper", "lower", "upper", "mean"]].T,
    )


def test_panels_and_a_surface(ax):
    model = fitted("fofr")[0]
    panels = [panel for panel in plotting.plot_coef_panels(model).ravel() if panel.get_visible()]
    assert [panel.get_title() for panel in panels] == ["intercept", "w", "age", "sex_m"]
    assert_allclose(
        panels[1].collections[0].get_array().T.ravel(), model.coef_function("w")["mean"]
    )
    with pytest.raises(ValueError, match="must hold 4 axes"):
        plotting.plot_coef_panels(model, ax=ax)


def test_survival_plots(ax):
    model, X, _ = fitted("cox")
    plotting.plot_survival(model, X[:2], times=[0, 1], ax=ax)
    assert_allclose(
        [line.get_ydata() for line in ax.lines],
        model.predict_survival_function(X[:2], times=[0, 1]),
    )
    assert_allclose(
        np.ravel([line.get_ydata() for line in plotting.plot_baseline_hazard(model).lines]),
        model.baseline_hazard()["mean"],
    )


def test_components_and_a_denoised_curve(ax):
    fpca = FPCA().fit(table()[0].iloc[:, :12])
    assert_allclose(plotting.plot_components(fpca, ax=ax).lines[1].get_ydata(), fpca.components_[1])
    model, X, _ = fitted("joint")
    assert_allclose(
        plotting.plot_denoised_curve(model, X[:1]).lines[-1].get_ydata(),
        X.iloc[0, :12].to_numpy(float),
    )


@pytest.mark.parametrize("name", ["sofr", "classifier", "cox", "fosr"])
def test_predictive_checks_show_the_observed_statistic(ax, name):
    model, X, y = fitted(name)
    observed = (
        plotting.plot_predictive_check(model, X, y, n_replicates=5, ax=ax).lines[-1].get_ydata()
    )
    assert len(ax.lines) == (18 if name == "fosr" else 6)
    if name == "cox":
        assert_allclose(
            np.unique(observed), np.unique([1, *kaplan_meier_estimator(y["event"], y["time"])[1]])
        )
    else:
        assert_allclose(
            observed,
            np.nanquantile(y, 0.9, axis=0)
            if name == "fosr"
            else np.sort(y if name == "sofr" else y == "yes"),
        )


def test_names_stay_text(ax):
    estimator, X, y = example("cox")
    name = r"$\nonsense_{$"  # drawing this as mathematics would fail
    X = X.rename(columns={"age": name}).assign(sex=np.where(X["sex"] == "m", "_hidden", name))
    model = estimator.set_params(curves={name + "!": "w_"}).fit(X, y)
    assert [
        label.get_text() for label in plotting.plot_scalar_effects(model, ax=ax).get_yticklabels()
    ] == [name]
    baseline = plotting.plot_baseline_hazard(model)
    assert [text.get_text() for text in baseline.get_legend().get_texts()] == [name, "_hidden"]
    baseline.figure.canvas.draw()
    plotting.plot_coef_function(model, name + "!").figure.canvas.draw()
