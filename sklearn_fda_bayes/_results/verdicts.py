"""What a run's diagnostics call for: another run, or a warning."""

from sklearn.exceptions import ConvergenceWarning

from .._common import Array, warn

_LARGEST_R_HAT = 1.01
_LEAST_ESS = 400
_FULL_RUN = 5 * _LEAST_ESS  # with fewer draws, a sound run can miss those limits by chance
_MOST_STEPS = 64  # leapfrog steps for each draw; past this, a longer run would take minutes


def needs_tuning(diagnostics: dict[str, float], stats: dict[str, Array]) -> bool:
    """Whether a run at a fixed step size mixed worse than it would on a near-normal posterior."""
    n_draws = stats["lp"].size
    return bool(
        diagnostics["divergences"]
        or stats["acceptance_rate"].mean(axis=1).min() < 0.45
        or not diagnostics["min_ess"] >= n_draws / 8
        or (n_draws >= _FULL_RUN and diagnostics["max_r_hat"] > _LARGEST_R_HAT)
    )


def falls_just_short(diagnostics: dict[str, float], stats: dict[str, Array]) -> bool:
    """Whether a longer run is likely to be clean, and quick. A short run is left as asked."""
    if stats["lp"].size < _FULL_RUN or diagnostics["divergences"] or "pareto_k" in diagnostics:
        return False
    if stats["n_steps"].mean() > _MOST_STEPS:
        return False
    r_hat, ess = diagnostics["max_r_hat"], diagnostics["min_ess"]
    return (r_hat > _LARGEST_R_HAT or ess < _LEAST_ESS) and r_hat < 1.1


def warn_of_trouble(diagnostics: dict[str, float]) -> None:
    problems, remedies = [], []
    if "pareto_k" in diagnostics:
        remedies.append("use algorithm='nuts'")
        if diagnostics["pareto_k"] > 0.7:
            problems.append(f"Pareto k-hat is {diagnostics['pareto_k']:.2f}, above 0.7")
    if diagnostics["max_r_hat"] > _LARGEST_R_HAT:
        problems.append(f"R-hat reaches {diagnostics['max_r_hat']:.3f}, above 1.01")
    if not diagnostics["min_ess"] >= _LEAST_ESS:
        problems.append(
            f"the effective sample size falls to {diagnostics['min_ess']:.0f}, below 400"
        )
    if problems:
        remedies.append("raise draws" if remedies else "raise draws and warmup")
    if diagnostics["divergences"]:
        problems.append(f"{diagnostics['divergences']} transitions diverged")
        remedies.append(
            "look for separation or covariates that the data barely inform, and narrow the prior, "
            "as in prior={'scalar_scale': 1, 'curve_scale': 0.5}"
        )
    if problems:
        warn(
            f"The posterior may be unreliable: {'; '.join(problems)}. "
            f"To mend it, {', or '.join(remedies)}.",
            ConvergenceWarning,
        )
