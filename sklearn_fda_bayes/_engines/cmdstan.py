"""The cmdstanpy engine: the same programs, compiled by the user's CmdStan."""

import contextlib
import hashlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from .progress import begin_stage
from .run import SAMPLER_STATS, Draws, Settings

_OLDEST_FOR_PROGRAMS = (2, 31)
_OLDEST_FOR_CMDSTANPY_2 = (2, 37)
_HOW_TO_INSTALL = (
    "Install the latest CmdStan with `python -m cmdstanpy.install_cmdstan` or `conda install -c "
    "conda-forge cmdstan`. If the CMDSTAN environment variable is set, point it at that one."
)


def _installation() -> str:
    """What identifies the CmdStan in use. One that is too old is refused before it compiles."""
    try:
        import cmdstanpy
        import filelock  # noqa: F401
        import platformdirs  # noqa: F401
        import psutil  # noqa: F401

        path, version = cmdstanpy.cmdstan_path(), cmdstanpy.cmdstan_version()
    except (ImportError, ValueError) as error:
        raise RuntimeError(
            "backend='cmdstan', which is also the default where stanli is not installed, needs the "
            f"'cmdstan' extra of this package (cmdstanpy) and CmdStan itself. {_HOW_TO_INSTALL}"
        ) from error
    is_cmdstanpy_1 = cmdstanpy.__version__.startswith("1.")
    oldest = _OLDEST_FOR_PROGRAMS if is_cmdstanpy_1 else _OLDEST_FOR_CMDSTANPY_2
    if version is not None and version < oldest:
        raise RuntimeError(
            f"The CmdStan in {path} is version {version[0]}.{version[1]}, but with cmdstanpy "
            f"{cmdstanpy.__version__} it must be {oldest[0]}.{oldest[1]} or later. "
            + _HOW_TO_INSTALL
        )
    return f"{path} {version}"


def _executable(source: str, installation: str) -> Path:
    """Compile once into the user's cache. Other processes wait, and never see half a build."""
    import cmdstanpy
    import filelock
    import platformdirs

    cache = Path(
        os.environ.get("FDA_BAYES_CACHE") or platformdirs.user_cache_dir("sklearn_fda_bayes")
    )
    key = hashlib.sha256(f"{installation}\n{source}".encode()).hexdigest()[:16]
    executable = cache / f"program_{key}{'.exe' if os.name == 'nt' else ''}"
    if executable.exists():
        return executable
    begin_stage("Compiling")
    cache.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(cache / "compile.lock"):
        if not executable.exists():
            with tempfile.TemporaryDirectory(dir=cache) as folder:
                program = Path(folder, executable.stem + ".stan")
                program.write_text(source, encoding="utf-8")
                shutil.move(cmdstanpy.compile_stan_file(program), executable)
    return executable


@contextlib.contextmanager
def _quiet(verbose: bool) -> Iterator[None]:
    """Hold back cmdstanpy's log, since the estimator reports trouble itself."""

    def keep(record: logging.LogRecord) -> bool:
        return verbose or record.levelno >= logging.ERROR

    logger = logging.getLogger("cmdstanpy")
    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)


@contextlib.contextmanager
def _private_folder() -> Iterator[str]:
    """A folder for one run. On an interrupt cmdstanpy leaves its chains running, so end them."""
    import psutil

    with tempfile.TemporaryDirectory(prefix="fda_bayes_") as folder:
        try:
            yield folder
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)  # first, so that no queued chain can start
            ended = []
            for child in psutil.Process().children():
                with contextlib.suppress(psutil.Error):
                    if any(folder in argument for argument in child.cmdline()):
                        child.kill()
                        ended.append(child)
            psutil.wait_procs(ended, timeout=5)
            raise


def sample(source: str, data: Mapping[str, Any], settings: Settings) -> Draws:
    installation = _installation()
    import cmdstanpy

    with _quiet(settings.verbose), _private_folder() as folder:
        model = cmdstanpy.CmdStanModel(exe_file=_executable(source, installation))
        data_file = os.path.join(folder, "data.json")
        cmdstanpy.write_stan_json(data_file, data)
        begin_stage(None)  # cmdstanpy draws its own bars
        fit = model.sample(
            data=data_file,
            chains=settings.chains,
            iter_sampling=settings.iterations,
            thin=settings.thin,
            iter_warmup=settings.warmup,
            seed=settings.seed,
            adapt_delta=None if settings.step_size else settings.target_acceptance,
            step_size=settings.step_size,
            adapt_engaged=settings.step_size is None,
            parallel_chains=settings.parallel_chains,
            force_one_process_per_chain=True,
            show_progress=settings.verbose,
            output_dir=folder,
            sig_figs=17,
        )
        stats, variables = fit.method_variables(), fit.stan_variables()
    shape = (settings.chains, settings.draws)
    return {name: stats[name].T for name in SAMPLER_STATS} | {
        name: values.reshape(shape + values.shape[1:]) for name, values in variables.items()
    }
