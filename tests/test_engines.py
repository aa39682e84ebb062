import importlib.util
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cmdstanpy
import joblib
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from packaging.requirements import Requirement
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_info

from benchmarks import simulation
from sklearn_fda_bayes import BayesianSoFR
from sklearn_fda_bayes._engines import cmdstan, embedded, progress
from sklearn_fda_bayes._engines.run import program_path, program_source
from sklearn_fda_bayes._engines.threads import one_blas_thread, parallel_chains
from sklearn_fda_bayes._estimators import scalar_outcome

from .support import EXAMPLES, assert_clean, example, fitted, outcome, short_chains, table

pytestmark = short_chains
PROGRAMS = program_path("any").parent
PROPHET = Path(importlib.util.find_spec("prophet").origin).parent / "stan_model"
PROPHET_CMDSTAN = next(PROPHET.glob("cmdstan-*"))
PROPHET_DATA = {
    "T": 30,
    "K": 1,
    "t": np.linspace(0, 1, 30),
    "cap": np.zeros(30),
    "y": np.linspace(0, 1, 30) + np.resize([0.1, -0.1], 30),
    "S": 1,
    "t_change": [0.5],
    "X": np.zeros((30, 1)),
    "sigmas": [1],
    "tau": 0.05,
    "trend_indicator": 0,
    "s_a": [1],
    "s_m": [0],
}


@pytest.mark.parametrize(
    "path",
    [*sorted(PROGRAMS.glob("*.stan")), *sorted(PROGRAMS.glob("plain/*.stan"))],
    ids=lambda path: f"{path.parent.name}/{path.name}",
)
def test_cmdstans_compiler_accepts_every_program(path, tmp_path):
    (tmp_path / path.name).write_text(program_source(path))
    result = subprocess.run(
        [PROPHET_CMDSTAN / "bin" / "stanc", tmp_path / path.name], capture_output=True, text=True
    )
    assert (result.returncode, result.stderr) == (0, "")


def formatted_by_stanc(path):
    command = [PROPHET_CMDSTAN / "bin" / "stanc", path, f"--include-paths={path.parent}"]
    options = ["--auto-format", "--canonicalize=includes,strip-comments"]
    return subprocess.run(command + options, capture_output=True, check=True).stdout.split()


@pytest.mark.parametrize(
    "line",
    [
        "#include parts/a.stan // a comment",
        "#include\t<parts/a.stan> real c;",
        'real c; #include "parts/with space.stan"',
        "#include\n  parts/nested.stan",
        "/* retired:\n#include nowhere.stan\n*/ real c; // #include nowhere.stan",
        '} transformed data { print("#include nowhere.stan /*"); #include b.stan\n /* */',
    ],
)
def test_includes_are_written_out_as_stanc_reads_them(line, tmp_path):
    (tmp_path / "parts").mkdir()
    for name, text in {
        "main.stan": f"data {{\n{line}\n}}",
        "b.stan": "real b;",
        "parts/a.stan": "real a; // no newline follows",
        "parts/b.stan": "real not_this_one;",
        "parts/with space.stan": "real d;",
        "parts/nested.stan": "#include b.stan\n#include parts/a.stan",
    }.items():
        (tmp_path / name).write_text(text)
    alone = tmp_path / "elsewhere" / "main.stan"
    alone.parent.mkdir()
    alone.write_text(program_source(tmp_path / "main.stan"))
    assert formatted_by_stanc(alone) == formatted_by_stanc(tmp_path / "main.stan")


def test_an_include_that_is_absent_or_circular_is_named(tmp_path):
    (tmp_path / "a.stan").write_text("#include b.stan")
    with pytest.raises(FileNotFoundError, match=r"a\.stan includes 'b\.stan'"):
        program_source(tmp_path / "a.stan")
    (tmp_path / "b.stan").write_text("#include a.stan")
    with pytest.raises(ValueError, match=r"'a\.stan' includes itself"):
        program_source(tmp_path / "a.stan")


@pytest.fixture
def prophet_cmdstan(monkeypatch, tmp_path):
    """A real CmdStan executable, with only its compilation replaced. Gives the files compiled."""
    compiled = []

    def compile_stan_file(path):
        compiled.append(path)
        path.with_suffix("").symlink_to(PROPHET / "prophet_model.bin")
        return path.with_suffix("")

    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    monkeypatch.setattr(cmdstanpy, "compile_stan_file", compile_stan_file)
    monkeypatch.setenv("CMDSTAN", str(PROPHET_CMDSTAN))
    monkeypatch.setenv("FDA_BAYES_CACHE", str(tmp_path / "cache"))
    return compiled


def sample_prophet(data=PROPHET_DATA, **options):
    return BayesianSoFR(
        **({"backend": "cmdstan", "chains": 2, "draws": 300, "random_state": 0} | options)
    ).sample_stan(PROPHET / "prophet.stan", data)


@pytest.mark.arviz  # that environment has the other major version of cmdstanpy
def test_the_cmdstan_adapter_on_a_real_executable(prophet_cmdstan, tmp_path, capfd):
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda n_jobs: sample_prophet(n_jobs=n_jobs), (1, 2))
    assert capfd.readouterr() == ("", "")
    assert len(prophet_cmdstan) == 1
    assert np.array_equal(first["delta"], second["delta"])
    other = sample_prophet(backend="stanli")
    assert {name: values.shape for name, values in first.items()} == {
        name: values.shape for name, values in other.items()
    }
    assert first["k"].mean() == pytest.approx(other["k"].mean(), abs=0.3 * other["k"].std())
    fixed = BayesianSoFR(chains=2, draws=20, random_state=0)._sampler().untuned(0.125).settings
    untuned = cmdstan.sample(program_source(PROPHET / "prophet.stan"), PROPHET_DATA, fixed)
    assert (untuned["stepsize__"] == 0.125).all()
    with pytest.raises(RuntimeError):
        sample_prophet(PROPHET_DATA | {"T": 31})
    assert not list((tmp_path / "scratch").iterdir())


def test_the_cache_is_keyed_by_source_and_installation(prophet_cmdstan):
    paths = {
        cmdstan._executable(*key)
        for key in [("a", "2.36"), ("a", "2.37"), ("b", "2.37"), ("a", "2.36")]
    }
    assert len(paths) == len(prophet_cmdstan) == 3


def test_without_cmdstan_the_error_says_how_to_get_it(monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path / "nowhere"))
    estimator, X, y = example("sofr")
    with pytest.raises(RuntimeError, match="install_cmdstan"):
        estimator.set_params(backend="cmdstan").fit(X, y)


@pytest.mark.parametrize(
    ("wrapper", "too_old", "oldest"), [("1.3.0", (2, 26), (2, 31)), ("2.0.0", (2, 36), (2, 37))]
)
def test_an_old_cmdstan_is_refused_before_it_compiles(
    prophet_cmdstan, monkeypatch, wrapper, too_old, oldest
):
    monkeypatch.setattr(cmdstanpy, "__version__", wrapper)
    monkeypatch.setattr(cmdstanpy, "cmdstan_version", lambda: too_old)
    with pytest.raises(RuntimeError, match=rf"version 2\.{too_old[1]}.*2\.{oldest[1]} or later"):
        sample_prophet()
    assert not prophet_cmdstan
    monkeypatch.setattr(cmdstanpy, "cmdstan_version", lambda: oldest)
    assert sample_prophet(chains=1, draws=4, warmup=20)["k"].shape == (1, 4)


@pytest.mark.parametrize(
    ("system", "with_wheel", "without"),
    [
        ("linux", ["x86_64", "aarch64"], ["ppc64le", "s390x", "i686"]),
        ("darwin", ["x86_64", "arm64"], []),
        ("win32", ["AMD64"], ["ARM64"]),
        ("freebsd14", [], ["amd64"]),
    ],
)
def test_stanli_is_required_only_where_it_has_a_wheel(system, with_wheel, without):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    needs = map(Requirement, project["project"]["dependencies"])
    markers = [need.marker for need in needs if need.name == "stanli"]
    for machine in with_wheel + without:
        platform = {"sys_platform": system, "platform_machine": machine}
        assert any(marker.evaluate(platform) for marker in markers) == (machine in with_wheel)


def test_without_stanli_the_default_engine_is_cmdstan(monkeypatch):
    monkeypatch.setitem(sys.modules, "stanli", None)
    assert BayesianSoFR()._sampler().engine is cmdstan.sample
    with pytest.raises(RuntimeError, match="use backend='cmdstan'"):
        embedded._import_stanli.__wrapped__()


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name != "laplace"])
def test_both_engines_give_one_posterior(name):
    try:
        cmdstan._installation()
    except RuntimeError:
        pytest.skip("CmdStan is not installed.")
    estimator, X, y = example(name)
    estimator.set_params(draws=1500, warmup=300)
    ours, theirs = (
        clone(estimator).set_params(backend=backend).fit(X, y).summary(0.5)
        for backend in ("stanli", "cmdstan")
    )
    assert (np.abs(ours["lower"] - theirs["lower"]) < 0.2 * (ours["upper"] - ours["lower"])).all()


def test_a_progress_bar_with_verbose_and_silence_without(capfd):
    estimator, X, y = example("sofr")
    quiet = estimator.fit(X, y).summary()
    assert capfd.readouterr() == ("", "")
    assert estimator.set_params(verbose=True).fit(X, y).summary().equals(quiet)
    printed = capfd.readouterr()
    assert printed.out == ""
    assert "400/400" in printed.err


@pytest.mark.parametrize("name", ["sofr", "cox", "joint", "fosr", "fofr"])
def test_verbose_shows_a_running_clock_before_the_table_is_read(name, capfd, monkeypatch):
    class SlowTable:
        def __array__(self, *_, **__):
            shown = ""
            for _ in range(1000):
                shown += capfd.readouterr().err
                if shown.count("Preparing the model: 00:") >= 3:
                    raise TimeoutError
                time.sleep(0.005)
            pytest.fail(f"Only {shown!r} was shown.")

    monkeypatch.setattr(progress, "_REDRAW_SECONDS", 0.005)
    estimator, _, y = example(name)
    with pytest.raises(TimeoutError):
        estimator.set_params(verbose=True).fit(SlowTable(), y)
    assert not [thread for thread in threading.enumerate() if "keep_time" in thread.name]


def test_divergences_bring_a_second_run_with_smaller_steps(monkeypatch):
    sample, acceptances = embedded.sample, []

    def diverging_once(source, data, settings):
        acceptances.append(settings.target_acceptance)
        draws = sample(source, data, settings)
        return draws | {"divergent__": np.full_like(draws["lp__"], len(acceptances) == 1)}

    monkeypatch.setattr(embedded, "sample", diverging_once)
    estimator, X, y = example("sofr")
    assert estimator.fit(X, y).diagnostics_["divergences"] == 0
    assert acceptances == [0.8, 0.95]


@pytest.mark.parametrize(
    ("n", "step_size", "expected"),
    [(60, None, [None]), (300, None, [1.0]), (300, 2.5, [2.5, None])],
)
def test_tuning_is_skipped_only_where_a_fixed_step_works(monkeypatch, n, step_size, expected):
    sample, step_sizes = embedded.sample, []

    def noting_step_size(source, data, settings):
        step_sizes.append(settings.step_size)
        return sample(source, data, settings)

    monkeypatch.setattr(embedded, "sample", noting_step_size)
    if step_size:
        monkeypatch.setattr(scalar_outcome, "natural_step_size", lambda model: step_size)
    X, eta = table(n)
    model = BayesianSoFR(family="poisson", curves="w_", random_state=0)
    assert_clean(model.fit(X, outcome("poisson", eta)))
    assert step_sizes == expected


@pytest.mark.parametrize(
    ("diverging", "expected"), [([1], [(4, 1), (1, 0.6)]), ([0, 1, 2, 3], [(4, 1), (4, None)])]
)
def test_only_the_chains_that_diverge_at_a_fixed_step_are_run_again(
    monkeypatch, diverging, expected
):
    sample, runs = embedded.sample, []

    def diverging_once(source, data, settings):
        runs.append((settings.chains, settings.step_size))
        draws = sample(source, data, settings)
        draws["divergent__"] = np.zeros_like(draws["lp__"])
        if len(runs) == 1:
            draws["divergent__"][diverging, 7] = 1
        return draws

    monkeypatch.setattr(embedded, "sample", diverging_once)
    X, eta = table(300)
    model = BayesianSoFR(curves="w_", random_state=0).fit(X, outcome("gaussian", eta))
    assert_clean(model)
    assert runs == expected


def test_infinite_data_reach_stan():
    source = "data { real low; } parameters { real<lower=low> x; } model { x ~ std_normal(); }"
    assert embedded.build(source, {"low": -np.inf}).log_prob_grad([3.0])[1] == pytest.approx(-3)


def test_a_full_run_that_falls_just_short_is_lengthened(monkeypatch):
    sample, strides = embedded.sample, []

    def sticky_once(source, data, settings):
        strides.append(settings.thin)
        draws = sample(source, data, settings)
        rows = np.arange(1000) // (1 if settings.thin > 1 else 12)
        return {name: values[:, rows] for name, values in draws.items()}

    monkeypatch.setattr(embedded, "sample", sticky_once)
    estimator, X, y = example("sofr")
    assert_clean(estimator.set_params(chains=4, draws=1000).fit(X, y))
    assert strides == [1, 5]


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_estimator_as_it_was(monkeypatch, failure):
    def fail(*arguments):
        raise failure

    estimator, X, y = example("classifier")
    done = clone(estimator).fit(X, y)
    before = done.predict_proba(X)
    monkeypatch.setattr(embedded, "sample", fail)
    for model in (estimator, done):
        with pytest.raises(failure):
            model.fit(X.drop(columns="age"), y == "yes")
    assert vars(estimator).keys() == estimator.get_params().keys()
    assert np.array_equal(done.predict_proba(X), before)


LONG_RUN = """
import json, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
from sklearn_fda_bayes import BayesianSoFR
model = BayesianSoFR(backend=sys.argv[1], warmup=10**8, n_jobs=2, verbose=sys.argv[1] == "stanli")
try:
    model.sample_stan(sys.argv[2], json.loads(sys.argv[3]))
except KeyboardInterrupt:
    sys.exit(42)
"""


@pytest.mark.parametrize("backend", ["stanli", "cmdstan"])
def test_ctrl_c_leaves_no_process_or_file(prophet_cmdstan, tmp_path, backend):
    sample_prophet(draws=4)  # fills the cache
    data = json.dumps(PROPHET_DATA, default=np.ndarray.tolist)
    command = [sys.executable, "-c", LONG_RUN, backend, PROPHET / "prophet.stan", data]
    with psutil.Popen(
        command, env=os.environ | {"TMPDIR": str(tmp_path / "scratch")}, stderr=subprocess.PIPE
    ) as child:
        try:
            if backend == "stanli":
                child.stderr.read(300)  # the bar is moving
            for _ in range(600):
                if backend == "stanli" or len(child.children()) == 2:
                    break
                time.sleep(0.1)
            chains = child.children()
            child.send_signal(signal.SIGINT)  # to Python alone, as a notebook's stop button does
            assert child.wait(60) == 42
        finally:
            for process in [*child.children(), child] if child.is_running() else []:
                process.kill()
    assert not [chain for chain in chains if chain.is_running()]
    assert not list((tmp_path / "scratch").iterdir())


@pytest.fixture
def signal_soon(monkeypatch):
    """Installs a handler of SIGUSR1, and has the signal sent once stanli is sampling."""
    sample, before = embedded.load().Model.sample, signal.getsignal(signal.SIGUSR1)

    def signalled(model, **options):
        timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGUSR1))
        timer.start()
        try:
            return sample(model, **options)
        finally:
            timer.join()

    monkeypatch.setattr(embedded.load().Model, "sample", signalled)
    yield lambda handler: signal.signal(signal.SIGUSR1, handler)
    signal.signal(signal.SIGUSR1, before)


@pytest.mark.parametrize(("n_jobs", "error"), [(1, TimeoutError), (2, SystemExit)])
def test_a_signal_handlers_exception_ends_the_run(signal_soon, n_jobs, error):
    def give_up(*_):
        raise error

    signal_soon(give_up)
    on_ctrl_c = signal.getsignal(signal.SIGINT)
    with pytest.raises(error):  # the run would take hours
        sample_prophet(backend="stanli", warmup=10**8, n_jobs=n_jobs)
    assert signal.getsignal(signal.SIGUSR1) is give_up
    assert signal.getsignal(signal.SIGINT) is on_ctrl_c


def test_a_signal_handler_that_returns_lets_the_run_go_on(signal_soon):
    calls = []
    signal_soon(lambda number, _: calls.append(number))
    assert sample_prophet(backend="stanli", chains=1, draws=2000)["k"].shape == (1, 2000)
    assert calls == [signal.SIGUSR1]


def test_one_job_is_one_worker_also_when_the_user_imported_stanli(monkeypatch):
    model, asked = embedded.load().Model, []
    sample = model.sample

    def noting_workers(self, **options):
        asked.append((options["chains"], options["parallel_chains"]))
        return sample(self, **options)

    monkeypatch.setattr(model, "sample", noting_workers)
    embedded._import_stanli.cache_clear()  # stanli is imported, and the engine knows nothing of it
    with ThreadPoolExecutor(1) as other:
        other.submit(sample_prophet, backend="stanli", chains=1, draws=4, warmup=20).result()
    sample_prophet(backend="stanli", chains=1, draws=4, warmup=20)
    assert asked == [(2, 2), (1, 1)]


def test_blas_is_held_until_the_last_of_two_threads_is_done():
    def blas():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    before, first, second = blas(), one_blas_thread(), one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        with first:
            other.submit(second.__enter__).result()
        assert other.submit(blas).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
    assert blas() == before


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_concurrent_fits_do_not_disturb_one_another(backend):
    names, before = ["sofr", "classifier", "cox", "joint", "fosr", "fofr"], threadpool_info()
    embedded._compile.cache_clear()
    fits = joblib.Parallel(3, backend=backend)(
        joblib.delayed(model.fit)(X, y) for model, X, y in map(example, names)
    )
    assert threadpool_info() == before
    for name, model in zip(names, fits, strict=True):
        assert model.summary().equals(fitted(name)[0].summary())


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_parallel_fits_take_one_core_each(backend, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert parallel_chains(None) == joblib.cpu_count()
    assert joblib.Parallel(2, backend=backend)(
        joblib.delayed(parallel_chains)(n) for n in (None, 3)
    ) == [1, 3]


def test_a_search_and_a_resumable_study_on_dask(tmp_path):
    estimator, X, y = example("sofr")
    search = GridSearchCV(estimator, {"k": [4, 5]}, cv=2, n_jobs=-1, refit=False)
    expected = clone(search).set_params(n_jobs=1).fit(X, y).cv_results_["mean_test_score"]
    study = [
        "--models",
        "sofr_gaussian",
        "--methods",
        "default",
        "--shapes",
        "linear",
        "--replicates",
        "3",
        "--output",
        str(tmp_path),
    ]
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster) as client,
    ):
        assert client.submit(parallel_chains, None).result() == 1
        with joblib.parallel_config(backend="dask"):
            assert np.allclose(search.fit(X, y).cv_results_["mean_test_score"], expected)
        on_cluster = simulation.main([*study, "--dask", cluster.scheduler_address])
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 5
    lost, *kept = sorted(tmp_path.glob("simulation/*.json"))
    lost.unlink()
    written = [path.stat().st_mtime_ns for path in kept]
    assert np.allclose(simulation.main([*study, "--jobs", "1"])["value"], on_cluster["value"])
    assert [path.stat().st_mtime_ns for path in kept] == written
