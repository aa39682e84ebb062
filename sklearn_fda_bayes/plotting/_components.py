"""Plots of principal components and of denoised curves."""

from typing import Any

from .._common import check_integer
from .._results.latent import LatentCurve
from ._axes import (
    add_legend,
    axes_or_new,
    both_bands,
    fine_points,
    label_axes,
    require,
)


def plot_components(
    fpca: Any, *, n_components: int = 4, name: str | None = None, ax: Any = None
) -> Any:
    """The leading eigenfunctions, with their shares of the variance.

    `fpca` is an `FPCA`, or a `JointFPCARegressor`, of whose curves `name` then picks one.
    """
    if hasattr(fpca, "curve_components"):
        require(fpca, "curve_components")
        components = LatentCurve(fpca._fitted, name).model.components
        shares = components.eigenvalues / components.eigenvalues.sum()
        points, functions = components.spline.grid.points, components()
    else:
        require(fpca, "inverse_transform")
        points, functions, shares = fpca.grid_, fpca.components_.T, fpca.explained_variance_ratio_
    ax = axes_or_new(ax)
    lines = ax.plot(points, functions[:, : check_integer(n_components, "n_components", 1)])
    add_legend(
        ax, [(line, f"{j + 1} ({shares[j]:.0%})") for j, line in enumerate(lines)], "component"
    )
    ax.axhline(0, color="0.6", linewidth=0.8)
    return label_axes(ax, "t", "φ(t)")


def plot_denoised_curve(
    model: Any, X: Any, *, name: str | None = None, level: float = 0.95, ax: Any = None
) -> Any:
    """The latent curve of X's one row under a `JointFPCARegressor`, over its observed points."""
    require(model, "denoised_curves")
    table, layout = model._read(X)[0], model._fitted.formula.layout
    if table.n_rows != 1:
        raise ValueError(
            f"X must be a table of one row, such as X.iloc[[0]]; it has {table.n_rows}."
        )
    curve, ax = layout.curves[layout.find_curve(name)], axes_or_new(ax)
    denoised = model.denoised_curves(X, name=name, grid=fine_points(curve.grid), level=level)
    entries = both_bands(ax, denoised, level)
    (points,) = ax.plot(curve.grid.points, curve.read_with_gaps(table)[0], ".", color="C0")
    add_legend(ax, [*entries, (points, "observed")])
    return label_axes(ax, "t", "curve", name or "")
