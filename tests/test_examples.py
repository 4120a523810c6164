"""The examples, and the Python in the README and the manual, at small budgets."""

import importlib
import re
import shlex
from dataclasses import fields
from pathlib import Path

import pytest

from algorithms.base import RareEventAlgorithm
from algorithms.cli import build_parser
from algorithms.settings import Settings

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    ("name", "budget"),
    [("cartpole", [200]), ("cliff_walking", [200]), ("inverted_pendulum", [140, 1024]), ("highway", [8])],
)
def test_example(name, budget, capsys):
    importlib.import_module(f"examples.{name}").main(*budget)
    assert re.search(rf"Episodes +{budget[0]} ", capsys.readouterr().out)


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_page_runs(page, tmp_path, monkeypatch):
    learn, results = RareEventAlgorithm.learn, []

    def learn_briefly(model, *args, **kwargs):
        most = 6_000 if page.name == "failures.md" else 300  # that page needs failures to show
        kwargs["total_episodes"] = min(most, kwargs.get("total_episodes", most))
        results.append(learn(model, *args, **kwargs).estimate())
        return model

    monkeypatch.setattr(RareEventAlgorithm, "learn", learn_briefly)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "page"}
    for block in python_blocks(page):
        exec(block, namespace)
    assert results


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    text = page.read_text()
    for command in re.findall(r"^rare-gym (.*)$", text, flags=re.MULTILINE):
        if not command.startswith(("tells", "is ")):
            assert build_parser().parse_args(shlex.split(command, comments=True)).command
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_every_option_is_documented():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [field.name for field in fields(Settings) if f"`{field.name}`" not in text] == []
