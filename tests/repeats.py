"""Which tests `make test-thorough` would run just as `make test` does: those that reach no use of `sized`."""

import ast
from functools import cache
from pathlib import Path

TESTS = Path(__file__).parent


@cache
def sized_names(path):
    """Of a file's top-level names, those that lead to `sized`. A local name that is spelt alike counts too."""
    found, uses = {"sized"}, {}
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "tests":
            source = TESTS.parent / f"{node.module.replace('.', '/')}.py"
            names = sized_names(source) if source.exists() else {alias.name for alias in node.names}
            found |= {alias.asname or alias.name for alias in node.names if alias.name in names}
        named = [one for one in ast.walk(node) if isinstance(one, ast.Name)]
        used = {one.id for one in named} | {one.arg for one in ast.walk(node) if isinstance(one, ast.arg)}
        is_definition = isinstance(node, ast.FunctionDef | ast.ClassDef)
        for name in [node.name] if is_definition else [one.id for one in named]:
            if is_definition or any(one.id == name and isinstance(one.ctx, ast.Store) for one in named):
                uses.setdefault(name, set()).update(used)
    while more := {name for name, used in uses.items() if used & found} - found:
        found |= more
    return found


def is_repeat(item):
    own = {item.originalname, *item.fixturenames, getattr(item.cls, "__name__", "")}
    is_sized = own & (sized_names(item.path) | sized_names(TESTS / "conftest.py"))
    return not (is_sized or item.get_closest_marker("thorough"))
