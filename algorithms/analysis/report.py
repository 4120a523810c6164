"""One self-contained HTML page about a run."""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING, Any

from algorithms.analysis.failures import Failure
from algorithms.analysis.modes import FailureMode
from algorithms.estimation.estimate import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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


def page(
    title: str,
    result: Estimate,
    modes: list[FailureMode],
    figures: Mapping[str, "Figure"],
    problem: Mapping[str, Any],
    versions: Mapping[str, str],
    settings: Mapping[str, Any],
) -> str:
    title = escape(title)
    low, high = result.interval
    verdict = "Every diagnostic passed." if result.reliable else "This result is NOT reliable."
    warnings = "".join(f"<li>{escape(warning)}</li>" for warning in result.warnings)
    suggestions = "".join(f'<p class="note">{escape(text)}</p>' for text in result.suggestions)
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{STYLE}</style></head><body>
<h1>{title}</h1>
<div class="verdict{"" if result.reliable else " unreliable"}"><strong>{result.probability:.4g}</strong>
an episode, 95% interval {low:.4g} to {high:.4g}. {verdict}{f"<ul>{warnings}</ul>" if warnings else ""}</div>
<p class="note">No diagnostic can see a way to fail that was never sampled, or a wrong simulator or nominal.</p>
{suggestions}
<div class="columns"><section><h2>Result</h2>{_pairs(result.rows())}</section>
<section><h2>Failure modes</h2>{_modes(modes)}</section></div>
<h2>Plots</h2><div class="columns">{"".join(_figure(kind, figure) for kind, figure in figures.items())}</div>
<div class="columns"><section><h2>To repeat this run</h2>{_pairs(problem.items())}
<h2>Versions</h2>{_pairs(versions.items())}</section>
<section><h2>Settings</h2>{_pairs(settings.items())}</section></div>
</body></html>
"""


def _pairs(rows: Iterable[tuple[str, Any]]) -> str:
    cells = "".join(f"<tr><th>{escape(label)}</th><td>{escape(str(value))}</td></tr>" for label, value in rows)
    return f"<table>{cells}</table>"


def _modes(modes: list[FailureMode]) -> str:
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


def _figure(kind: str, figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    caption = f"<figcaption>{CAPTIONS[kind]}</figcaption>"
    return f'<figure class="{kind}"><img src="{source}" alt="Plot: {kind}">{caption}</figure>'
