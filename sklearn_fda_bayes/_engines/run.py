"""What both engines take and give."""

import re
from dataclasses import dataclass
from pathlib import Path

from .._common import Array

# As in stanc, a directive can stand anywhere but inside a comment or a string.
_SKIPPED_OR_INCLUDED = re.compile(
    r"""/\*.*?\*/ | //[^\n]* | "[^"\n]*" | \#include\s+(?: "([^"\n]*)" | <([^>\n]*)> | (\S+) )""",
    re.DOTALL | re.VERBOSE,
)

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
    step_size: float | None = None  # if given, Stan tunes neither it nor the mass matrix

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


def program_source(path: Path, including: tuple[Path, ...] = ()) -> str:
    """The program with its includes written out, so that one text identifies it.

    `including` holds the files that led to this one. Like stanc, this looks for every include in
    the folder of the first. Failing that, it looks beside the file that asks for it.
    """
    chain = (*including, path)

    def write_out(match: re.Match[str]) -> str:
        if not match.lastindex:
            return match[0]
        name = match[match.lastindex]
        found = [file.parent / name for file in (chain[0], path) if (file.parent / name).is_file()]
        if not found:
            raise FileNotFoundError(
                f"{path} includes {name!r}, which is not in {chain[0].parent}. "
                "Give its path from that folder."
            )
        if any(found[0].samefile(file) for file in chain):
            raise ValueError(f"{name!r} includes itself. Remove its #include from {path}.")
        return program_source(found[0], chain) + "\n"  # which ends a comment on its last line

    return _SKIPPED_OR_INCLUDED.sub(write_out, path.read_text(encoding="utf-8"))
