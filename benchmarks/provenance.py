"""Digests of the source that a result came from. As a command, it lists the tables that other source measured."""

import ast
import hashlib
import re
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent
# These only present, or only keep, what other code has measured.
INERT = (
    "algorithms/cli/*",
    "algorithms/analysis/*plots.py",
    "algorithms/analysis/report.py",
    "benchmarks/provenance.py",
    "benchmarks/store.py",
    "benchmarks/tables.py",
)
STAMP = "<sub>Measured on source {}.</sub>"


def code_of(path: Path) -> str:
    """Without comments, docstrings or layout, which change no result."""
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return ast.unparse(tree)


def _counts(path: Path) -> bool:
    return not any(path.match(pattern) for pattern in INERT)


def _digest(paths: Iterable[Path]) -> str:
    return hashlib.sha256("\0".join(code_of(path) for path in sorted(paths)).encode()).hexdigest()[:8]


@cache
def library_digest(project: Path = PROJECT) -> str:
    paths = (path for package in ("algorithms", "rare_gym") for path in (project / package).rglob("*.py"))
    return _digest(filter(_counts, paths))


def _imported_scripts(path: Path, project: Path) -> Iterable[Path]:
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith(("benchmarks", "examples")):
            for name in (node.module or "", *(f"{node.module}.{alias.name}" for alias in node.names)):
                if (found := project / f"{name.replace('.', '/')}.py").exists() and _counts(found):
                    yield found


def script_digest(script: str | Path, project: Path = PROJECT) -> str:
    """Of a measuring script, with the benchmarks and examples that it imports."""
    scripts: set[Path] = set()
    waiting = [Path(script).resolve()]
    while waiting:
        if (path := waiting.pop()) not in scripts:
            scripts.add(path)
            waiting += _imported_scripts(path, project)
    return _digest(scripts)


def source_of(script: str | Path, project: Path = PROJECT) -> str:
    return f"{library_digest(project)}-{script_digest(script, project)}"


def outdated_tables(docs: Path) -> list[str]:
    today = STAMP.format(library_digest())
    return [
        f"{page.name}: {name}"
        for page in sorted(docs.glob("*.md"))
        for name, content in re.findall(r"<!-- (\S+) -->(.*?)<!-- /\1 -->", page.read_text(), flags=re.DOTALL)
        if today not in content
    ]


if __name__ == "__main__":
    outdated = outdated_tables(PROJECT / "docs")
    print(f"This source is {library_digest()}. Tables from other source: {len(outdated)}", *outdated, sep="\n")
    sys.exit(bool(outdated))
