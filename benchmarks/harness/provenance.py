"""The commit that a result was measured on."""

import subprocess
from collections.abc import Iterable
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[2]
CODE = ("algorithms", "rare_gym", "examples", "benchmarks/*.py")
UNKNOWN = "unknown"


def current_commit(project: Path = PROJECT) -> str:
    """The last that changed any code, so that committing results or pages leaves it as it is."""

    def git(*words: str) -> str:
        return subprocess.run(["git", *words, "--", *CODE], cwd=project, capture_output=True, text=True).stdout.strip()

    try:
        commit = git("log", "-1", "--format=%h", "--abbrev=7")
    except FileNotFoundError:
        return UNKNOWN
    return commit + "+changes" * bool(git("status", "--porcelain")) if commit else UNKNOWN


def stamp(commits: Iterable[str]) -> str:
    names = sorted(commits)
    return f"<sub>Measured on commit{'s' * (len(names) > 1)} {', '.join(names)}.</sub>"
