"""The league's other methods. Each is tuned by cross-validation within its training rows."""

import warnings
from itertools import product

import numpy as np
from sklearn.base import clone
from sklearn.cross_decomposition import PLSRegression
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import log_loss
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR
from sksurv.ensemble import RandomSurvivalForest
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.metrics import concordance_index_censored

from sklearn_fda_bayes._data.grids import make_grid

from .mgcv import run_mgcv

_SEARCHED_TREES, _FINAL_TREES = 30, 300
_ROWS_PER_SURVIVAL_TREE = 800  # larger trees take minutes


def loss(problem, predicted):
    """The mean squared error, the log loss, or one less Harrell's C."""
    y = problem.y
    if problem.family == "cox":
        return 1 - concordance_index_censored(y["event"], y["time"], predicted)[0]
    if problem.has_classes:
        return log_loss(y, predicted, labels=np.arange(predicted.shape[1]))
    return np.mean((y - predicted) ** 2)


# Each method lists its candidates as pairs of an estimator and a view of the curves: their
# "values" on one scale, their standardised "points", or their standardised first "differences".
_VIEWS = ("values", "points", "differences")


def _ridge(problem, width):
    penalties = np.logspace(-5, 4, 19)
    if problem.family == "cox":
        models = [
            CoxnetSurvivalAnalysis(alphas=[alpha], l1_ratio=ratio)
            for alpha in np.logspace(-3, 1, 9)
            for ratio in (0.01, 0.5)
        ]
    elif problem.has_classes:
        models = [LogisticRegression(C=1 / alpha, max_iter=300) for alpha in penalties[4:]]
    else:
        models = [Ridge(alpha) for alpha in penalties]
    return product(models, _VIEWS)


def _pls(problem, width):
    sizes = [size for size in (1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20) if size < width]
    return product([PLSRegression(size, scale=False) for size in sizes], _VIEWS)


def _svm(problem, width):
    """A wide kernel needs a large C, so the grid is in gamma and in C times gamma."""
    settings = [
        {"gamma": gamma / width, "C": reach / gamma, "max_iter": 50_000}
        for gamma in (0.003, 0.03, 0.3, 3)
        for reach in (0.03, 0.3, 3, 30)
    ]
    if problem.has_classes:
        models = [SVC(decision_function_shape="ovo", **setting) for setting in settings]
    else:
        models = [SVR(epsilon=tube, **setting) for setting in settings for tube in (0.03, 0.3)]
    return product(models, _VIEWS[1:])


def _forest(problem, width):
    fixed = {"n_estimators": _SEARCHED_TREES, "random_state": 0}
    if problem.family == "cox":
        fixed["max_samples"] = min(1.0, _ROWS_PER_SURVIVAL_TREE / len(problem))
        models = [
            RandomSurvivalForest(min_samples_leaf=leaf, low_memory=True, **fixed)
            for leaf in (5, 20)
        ]
    else:
        kind = ExtraTreesClassifier if problem.has_classes else ExtraTreesRegressor
        models = [
            kind(max_features=share, min_samples_leaf=leaf, **fixed)
            for share in ("sqrt", 0.4)
            for leaf in (1, 5)
        ]
    return product(models, _VIEWS[1:])


CANDIDATES = {"ridge": _ridge, "PLS": _pls, "SVM": _svm, "forest": _forest}


def _columns(train, test, view):
    """Both tables, centred and scaled by the training rows."""

    def scaled(values, by_column):
        known = values[: len(train)]
        variance = known.var(axis=0) if by_column else known.var(axis=0).mean()
        return (values - known.mean(axis=0)) / np.sqrt(np.where(variance > 0, variance, 1))

    blocks = [scaled(np.vstack([train.scalars, test.scalars]), by_column=True)]
    for name in train.curves:
        values = np.vstack([train.curves[name], test.curves[name]])
        blocks.append(
            scaled(np.diff(values) if view == "differences" else values, view != "values")
        )
    return np.split(np.hstack(blocks), [len(train)])


def _scores(model, train, known, new):
    """Predictions, or for classes any scores that rise and fall with their probabilities."""
    model = clone(model)
    if train.family == "cox":
        return model.fit(known, train.y[["event", "time"]]).predict(new)
    if not train.has_classes:
        mean, sd = train.y.mean(), train.y.std()
        return mean + sd * model.fit(known, (train.y - mean) / sd).predict(new)
    if isinstance(model, PLSRegression):
        dummies = np.eye(train.y.max() + 1)[train.y]
        return model.fit(known, dummies[:, 1:]).predict(new).reshape(len(new), -1)
    model.fit(known, train.y)
    if isinstance(model, SVC):
        return model.decision_function(new).reshape(len(new), -1)
    chances = model.predict_proba(new)
    return chances if isinstance(model, LogisticRegression) else np.log(chances + 0.01)


def _calibration(model, train, scores):
    """What turns scores into predictions: for classes, a logistic fit to held-out scores."""
    if not train.has_classes or isinstance(model, LogisticRegression):
        return lambda values: values
    logistic = make_pipeline(StandardScaler(), LogisticRegression(C=10))
    return logistic.fit(scores, train.y).predict_proba


def tuned_prediction(method, train, test):
    folds = train.folds(5 if len(train) < 300 and method != "forest" else 3, seed=0)
    order = np.argsort(np.concatenate([held for _, held in folds]))
    inner = {
        view: [(train[kept], *_columns(train[kept], train[held], view)) for kept, held in folds]
        for view in _VIEWS
    }
    results = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the ends of a wide grid do not all converge
        for model, view in CANDIDATES[method](train, inner["points"][0][1].shape[1]):
            try:
                scores = np.concatenate([_scores(model, *fold) for fold in inner[view]])[order]
            except ArithmeticError:  # a Cox model with too light a penalty
                continue
            calibrate = _calibration(model, train, scores)
            error = np.mean([loss(train[held], calibrate(scores[held])) for _, held in folds])
            results.append((error, model, view, calibrate))
        _, model, view, calibrate = min(results, key=lambda result: result[0])
        if method == "forest":
            model.set_params(n_estimators=_FINAL_TREES)
        return calibrate(_scores(model, train, *_columns(train, test, view)))


def mgcv_predictions(problem, folds, model="linear"):
    """Each fold's predictions and seconds, from "linear" or "additive" terms in mgcv.R."""
    arrays = {"y": problem.y["time"] if problem.family == "cox" else problem.y}
    if problem.family == "cox":
        arrays["event"] = problem.y["event"]
    if problem.scalars.size:
        arrays["Z"] = problem.scalars
    if problem.groups is not None:
        arrays["id"] = problem.groups
    for number, (name, points) in enumerate(problem.grids.items()):
        weights = make_grid(name, len(points), points, None, "trapezoid", cyclic=False).weights
        rows = np.ones((len(problem), 1))
        arrays[f"W{number}"] = problem.curves[name]
        arrays[f"T{number}"], arrays[f"L{number}"] = rows * points, rows * weights / weights.sum()
    sets = [arrays | {"held": np.isin(np.arange(len(problem)), held)} for _, held in folds]
    return [
        (table.filter(like="predicted").to_numpy().squeeze(), table["seconds"].iloc[0])
        for table in run_mgcv(f"{model}_{problem.family}", sets)
    ]
