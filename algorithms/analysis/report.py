"""One self-contained HTML page about a run."""

import base64
import functools
import io
import os
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from algorithms.analysis.failures import Failure
from algorithms.analysis.plots import PLOTS
from algorithms.files import atomic_file
from rare_gym.nominal import families, is_state_dependent

if TYPE_CHECKING:
    from algorithms.base import RareEventAlgorithm

CAPTIONS = {
    "estimate": "The estimate should settle inside a narrowing band. A late jump means a way to fail was found late.",
    "level": "The level must reach the threshold well before the budget ends.",
    "weights": "If much of the estimate lies where there are few failures, a few episodes carry it.",
    "exceedance": "How likely each score is to be exceeded, over the range that the samples support.",
    "trajectories": "Recorded failures by mode, in the coordinates where they differ most from nominal episodes.",
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 64rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere } h2 { font-size: 1.2rem; margin-top: 2rem }
.verdict { padding: .8rem 1rem; border-left: 5px solid #009E73; background: #eef8f4 }
.verdict.unreliable { border-color: #D55E00; background: #fdf0e7 }
.verdict strong { font-size: 1.3rem }
.columns { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem 2rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; padding: .25rem .8rem .25rem 0; border-bottom: 1px solid #e4e4e4; vertical-align: top }
th { font-weight: 600 } td { overflow-wrap: anywhere }
figure { margin: 0 } figure.trajectories { grid-column: 1 / -1 } img { max-width: 100% }
figcaption, .note { color: #555; font-size: .9rem }
"""


def write(model: "RareEventAlgorithm", path: str | os.PathLike[str], title: str | None) -> None:
    title = escape(title or f"Failure probability of {(model.recipe or {}).get('env', 'the problem')}")
    result = model.estimate()
    low, high = result.interval
    verdict = "Every diagnostic passed." if result.reliable else "This result is NOT reliable."
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in result.warnings)
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{STYLE}</style></head><body>
<h1>{title}</h1>
<div class="verdict{"" if result.reliable else " unreliable"}"><strong>{result.probability:.4g}</strong>
an episode, 95% interval {low:.4g} to {high:.4g}. {verdict}{f"<ul>{warnings}</ul>" if warnings else ""}</div>
<p class="note">No diagnostic can see a way to fail that was never sampled, or a wrong simulator or nominal.</p>
<div class="columns"><section><h2>Result</h2>{_pairs(result.rows())}</section>
<section><h2>Failure modes</h2>{_modes(model)}</section></div>
<h2>Plots</h2><div class="columns">{"".join(_figure(model, kind) for kind in PLOTS)}</div>
<div class="columns"><section><h2>To repeat this run</h2>{_pairs(_problem_rows(model))}
<h2>Versions</h2>{_pairs(model.versions.items())}</section>
<section><h2>Settings</h2>{_pairs(_setting_rows(model))}</section></div>
</body></html>
"""
    with atomic_file(Path(path)) as file:
        file.write(page.encode(errors="replace"))


def _pairs(rows: Iterable[tuple[str, Any]]) -> str:
    cells = "".join(f"<tr><th>{escape(label)}</th><td>{escape(str(value))}</td></tr>" for label, value in rows)
    return f"<table>{cells}</table>"


def _modes(model: "RareEventAlgorithm") -> str:
    modes = model.failure_modes()
    if not modes:
        return "<p>No failure was recorded.</p>"
    rows = [
        f"<tr><td>{number}</td><td>{mode.share:.1%}</td><td>{mode.probability:.3g}</td>"
        f"<td>{_outcome(mode.example)} after {len(mode.example.disturbances)} steps</td></tr>"
        for number, mode in enumerate(modes, 1)
    ]
    header = "<tr><th>Mode</th><th>Share</th><th>Probability</th><th>Likeliest example</th></tr>"
    return f"<table>{header}{''.join(rows)}</table>"


def _outcome(failure: Failure) -> str:
    return escape(f"undecided ({failure.error})") if failure.undecided else f"score {failure.score:.4g}"


def _figure(model: "RareEventAlgorithm", kind: str) -> str:
    image = io.BytesIO()
    model.plot(kind).savefig(image, format="png", dpi=120)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    caption = f"<figcaption>{CAPTIONS[kind]}</figcaption>"
    return f'<figure class="{kind}"><img src="{source}" alt="Plot: {kind}">{caption}</figure>'


def _problem_rows(model: "RareEventAlgorithm") -> list[tuple[str, Any]]:
    recipe = model.recipe or {"env": "given as a Python object", "kwargs": {}}
    return [
        ("Algorithm", type(model).__name__),
        ("Seed", model.seed),
        ("Episodes", model.record.n_episodes),
        ("Environment", recipe["env"]),
        ("Keywords", ", ".join(f"{name}={value!r}" for name, value in recipe["kwargs"].items()) or "none"),
        ("Threshold", model.identity.threshold),
        ("Nominal", _nominal_in_words(model.nominal)),
    ]


def _setting_rows(model: "RareEventAlgorithm") -> list[tuple[str, Any]]:
    extra = {
        name: getattr(model, name) for name in ("learning_rate", "policy_kwargs") if name in model.accepted_options
    }
    return [(name, _in_words(value)) for name, value in (model.describe() | extra).items() if name != "seed"]


def _nominal_in_words(nominal: Any) -> str:
    if nominal is None:
        return "not in the saved file"
    return (
        f"{_in_words(nominal)}, which depends on the observation" if is_state_dependent(nominal) else _in_words(nominal)
    )


def _in_words(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, separator=", ")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_in_words, value))}]"
    if families.is_frozen(value):
        arguments: Sequence[str] = [
            *map(_in_words, value.args),
            *(f"{k}={_in_words(v)}" for k, v in value.kwds.items()),
        ]
        return f"{value.dist.name}({', '.join(arguments)})"
    if families.is_multivariate_normal(value):
        return f"multivariate_normal({_in_words(value.mean)}, {_in_words(value.cov)})"
    if families.is_new_style(value):
        return " ".join(str(value).split())
    if families.is_table(value):
        return f"values {_in_words(value.xk)} with probabilities {_in_words(value.pk)}"
    if isinstance(value, str | int | float | dict | None):
        return str(value)
    if isinstance(value, functools.partial):
        return _in_words(value.func)
    return str(getattr(value, "__qualname__", type(value).__name__))
