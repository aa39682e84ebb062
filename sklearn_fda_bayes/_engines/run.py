"""What both engines take and give."""

from dataclasses import dataclass
from pathlib import Path

from .._common import Array

# Stan's sampler columns, under the names that ArviZ expects.
SAMPLER_STATS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


@dataclass(frozen=True)
class Settings:
    chains: int
    draws: int
    warmup: int
    parallel_chains: int
    seed: int
    verbose: bool
    target_acceptance: float = 0.8
    thin: int = 1
    step_size: float | None = None  # if given, neither it nor the unit metric is tuned

    @property
    def iterations(self) -> int:
        return self.draws * self.thin


# Arrays by name, each shaped (chains, draws, ...).
Draws = dict[str, Array]


def program_path(name: str) -> Path:
    """A wheel carries stan_models inside the package; a checkout has it alongside."""
    package = Path(__file__).parents[1]
    installed = package / "stan_models"
    return (installed if installed.is_dir() else package.parent / "stan_models") / f"{name}.stan"


def program_source(path: Path) -> str:
    """The program with its includes written out, so that one text identifies it."""
    lines = []
    for line in path.read_text(encoding="utf-8").splitlines():
        directive, _, included = line.strip().partition(" ")
        lines.append(
            program_source(path.parent / included.strip('"<> '))
            if directive == "#include"
            else line
        )
    return "\n".join(lines)
