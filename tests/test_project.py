"""The package as a whole: its public surface, its layers, and its installation."""

import ast
import doctest
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sklearn_fda_bayes

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_common",
    "_saving",
    "_data",
    "_splines",
    "_fpca",
    "_draws",
    "_priors",
    "_families",
    "_inference",
    "_engines",
    "_models",
    "_results",
    "_export",
    "_estimators",
    "terms",
    "datasets",
    "plotting",
]


def imports(path):
    """The modules that a file imports, with the package's own given from its root."""
    package = path.relative_to(ROOT / "sklearn_fda_bayes").parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            yield (*base, *(node.module or "").split("."))[0]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_follow_the_data(layer):
    place = ROOT / "sklearn_fda_bayes" / layer
    used = {
        name
        for path in (place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")])
        for name in imports(path)
    }
    assert not used & set(LAYERS[LAYERS.index(layer) + 1 :])
    assert layer == "_engines" or not used & {"stanli", "cmdstanpy"}


@pytest.mark.parametrize(
    "name",
    [name for name in sklearn_fda_bayes.__all__ if name[0].isupper() and "Mixin" not in name],
)
def test_parameters_are_keyword_only_and_documented(name):
    estimator = getattr(sklearn_fda_bayes, name)
    entries = [line.split(" : ")[0].split(", ") for line in estimator.__doc__.splitlines()]
    for parameter in inspect.signature(estimator).parameters.values():
        assert parameter.kind is parameter.KEYWORD_ONLY
        assert any(parameter.name in entry for entry in entries), parameter.name


PUBLIC = [
    getattr(module, name)
    for module in (sklearn_fda_bayes, sklearn_fda_bayes.terms)
    for name in module.__all__
]


@pytest.mark.parametrize("kind", [item for item in PUBLIC if ">>>" in item.__doc__])
def test_the_examples_in_docstrings_run(kind):
    example = doctest.DocTestParser().get_doctest(kind.__doc__, {}, kind.__name__, None, None)
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed


FIT = """
import sklearn_fda_bayes as package
tecator = package.datasets.load_tecator()
model = package.BayesianSoFR(random_state=0).fit(tecator.data, tecator.target)
print(package.__file__, model.score(tecator.data, tecator.target))
"""


def run(*command, **options):
    return subprocess.run(
        [str(part) for part in command], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


@pytest.mark.parametrize("source", ["wheel", "sdist", "git"])
def test_an_installed_copy_fits_with_no_compiler_and_writes_nothing(source, tmp_path):
    if source == "git":
        if not (ROOT / ".git").exists():
            pytest.skip("This is not a git checkout.")
        requirement = f"git+{ROOT.as_uri()}"
    else:
        run(
            sys.executable,
            "-m",
            "hatchling",
            "build",
            "-t",
            source,
            "-d",
            tmp_path / "dist",
            cwd=ROOT,
        )
        (requirement,) = (tmp_path / "dist").iterdir()
    site = tmp_path / "site"
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--no-build-isolation",
        "--no-compile",
        "--target",
        site,
        requirement,
    )
    installed = {path: path.stat().st_mtime_ns for path in site.rglob("*")}
    for path in installed:
        path.chmod(0o555)
    environment = os.environ | {"PATH": "", "PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}
    location, score = run(sys.executable, "-c", FIT, cwd=tmp_path, env=environment).split()
    # root may write to a read-only folder, so check that nothing was written.
    assert {path: path.stat().st_mtime_ns for path in site.rglob("*")} == installed
    assert Path(location).is_relative_to(site)
    assert float(score) > 0.9
    for path in installed:
        path.chmod(0o755)
    shutil.rmtree(site)
