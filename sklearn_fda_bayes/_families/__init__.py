"""Outcome families: each validates y and gives its density, derivatives, mean and draws."""

from collections.abc import Iterable
from typing import Any

from .._common import check_choice
from .base import Family
from .categorical import Categorical
from .continuous import Gamma, Gaussian, StudentT
from .discrete import Bernoulli, NegativeBinomial, Poisson
from .ordinal import Ordinal

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Bernoulli,
    "binomial": Bernoulli,
    "ordinal": Ordinal,
    "categorical": Categorical,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "student_t": StudentT,
}


def make_family(name: Any, allowed: Iterable[str] = FAMILIES) -> Family:
    return FAMILIES[check_choice(name, "family", allowed)]()
