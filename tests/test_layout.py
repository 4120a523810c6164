"""Imports point down the layers of docs/methods/architecture.md: never up, in a circle, or into a family."""

import ast
import graphlib
import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

import algorithms
from algorithms.proposals.policies import ProposalPolicy
from algorithms.training.settings import Settings

ROOT = Path(__file__).parent.parent
LAYERS = [
    ["algorithms.cli"],
    ["algorithms.__init__"],
    ["algorithms.pg_ais", "algorithms.vb_ais", "algorithms.cem", "algorithms.monte_carlo"],
    ["algorithms.neural"],
    ["algorithms.base"],
    ["algorithms.multifidelity"],
    ["algorithms.detours", "algorithms.sb3"],
    ["algorithms.proposals"],
    ["algorithms.surrogates"],
    ["algorithms.training", "algorithms.simulation"],
    ["algorithms.run"],
    ["algorithms.analysis"],
    ["algorithms.estimation"],
    ["rare_gym"],
]
DEPTHS = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}
WITHOUT_TORCH = DEPTHS["algorithms.run"]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path.read_text()
    for package in ("algorithms", "rare_gym")
    for path in (ROOT / package).rglob("*.py")
}
FAMILIES = [path.parent.name for path in (ROOT / "algorithms" / "proposals").glob("*/__init__.py")]
WITHOUT_FAMILIES = (
    *(f"algorithms.{name}" for name in ("base", "neural")),
    *(f"algorithms.proposals.{name}" for name in ("interface", "mixture", "plan", "sampler", "specialist")),
)
ALGORITHMS = [algorithms.PGAIS, algorithms.VBAIS, algorithms.CEM, algorithms.MonteCarlo]


def imports_of(module, sources):
    """Every import counts, those inside functions and for type checking too."""
    for node in ast.walk(ast.parse(sources[module])):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ".".join([*module.split(".")[: -node.level], node.module or ""]).strip(".")
            names = [f"{base}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            parent = name.rpartition(".")[0]
            candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
            yield next((candidate for candidate in candidates if candidate in sources), name)


def part_of(module):
    return next(part for part in DEPTHS if f"{module}.".startswith(f"{part}."))


def family_of(module):
    return next((family for family in FAMILIES if module.startswith(f"algorithms.proposals.{family}.")), None)


def faults(sources):
    graph = {module: set(imports_of(module, sources)) for module in sources}
    for module, targets in graph.items():
        own = part_of(module)
        for target in targets:
            if target in sources and part_of(target) != own and DEPTHS[part_of(target)] <= DEPTHS[own]:
                yield f"{module} imports {target}"
            if (
                target.startswith(("torch", "stable_baselines3", "pickle", "cloudpickle"))
                and DEPTHS[own] >= WITHOUT_TORCH
            ):
                yield f"{module} imports {target}"
            if (family := family_of(target)) not in (None, family_of(module)):
                if not target.endswith("__init__"):
                    yield f"{module} imports the insides of {family}"
                if module in WITHOUT_FAMILIES:
                    yield f"{module} knows the family {family}"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"a circle: {error.args[1]}"


def test_imports_follow_the_layers():
    assert list(faults(SOURCES)) == []


@pytest.mark.parametrize(
    ("module", "line", "words"),
    [
        ("algorithms.estimation.pareto", "from algorithms.run import keywords", "imports algorithms.run.keywords"),
        ("algorithms.training.levels", "import algorithms.simulation.ties", "imports algorithms.simulation.ties"),
        ("algorithms.proposals.modes.fit", "from algorithms.proposals.tilt.edges import softness_of", "the insides"),
        ("algorithms.cem", "import algorithms.proposals.tilt.form", "the insides"),
        ("algorithms.proposals.mixture", "from algorithms.proposals import tabular", "knows the family tabular"),
        ("algorithms.base", "from algorithms.proposals.modes import ModesFamily", "knows the family modes"),
        ("algorithms.estimation.weights", "def late():\n    from .estimator import interval_of", "a circle"),
        ("algorithms.run.store", "import torch", "imports torch"),
    ],
)
def test_a_wrong_import_is_noticed(module, line, words):
    assert any(words in fault for fault in faults(SOURCES | {module: f"{SOURCES[module]}\n{line}"}))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_help_shows_every_option_with_its_type_default_and_meaning(algorithm):
    parameters = {name: one for name, one in inspect.signature(algorithm).parameters.items() if name[0] != "_"}
    assert re.findall(r":param (\w+): \S", algorithm.__doc__) == list(parameters)
    assert all(one.empty not in (one.annotation, one.default) for one in parameters.values())
    model = algorithm(env="AdversarialWalk-v0")
    options = [field.name for field in fields(Settings) if field.name in parameters]
    assert [getattr(model.settings, name) for name in options] == [parameters[name].default for name in options]


def test_every_folder_of_proposals_is_a_family_in_use():
    assert sorted(FAMILIES) == sorted(family.name for family in ProposalPolicy.family_classes)


def test_every_constant_is_read():
    code = "\n".join(SOURCES.values())
    for name in re.findall(r"^([A-Z][A-Z_\d]+) = ", code, re.MULTILINE):
        assert len(re.findall(rf"\b{name}\b", code)) > 1, name
