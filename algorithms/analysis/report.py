"""One self-contained HTML page about a run."""

import base64
import io
import math
from collections.abc import Iterable, Mapping
from decimal import ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from html import escape
from typing import TYPE_CHECKING, Any

from algorithms.analysis.failures import Failure
from algorithms.analysis.modes import FailureMode
from algorithms.analysis.sensitivity import Sensitivity, ranked, with_error
from algorithms.estimation.estimate import Estimate
from algorithms.estimation.rate import FailureRate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_RANKED = 30
CLEAR_SPREAD = 4.0  # standard errors, which the largest of many idle disturbances does not reach by chance
LARGE_NUMBERS = (10**12, " trillion"), (10**9, " billion"), (10**6, " million")
CAPTIONS = {
    "estimate": "The estimate should settle inside a narrowing band. A late jump means a way to fail was found late.",
    "runs": "Each run's 95% interval should overlap the band. One that lies far below may have lost a way to fail.",
    "level": "The level must reach the threshold well before the budget ends.",
    "weights": "If much of the estimate lies where there are few failures, a few episodes carry it.",
    "exceedance": "How likely each score is to be exceeded, over the range that the samples support.",
    "trajectories": "Recorded failures by mode, in the coordinates where they differ most from nominal episodes.",
    "time": "Under a steady hazard the curve is straight, once the start-up has passed.",
    "surrogate": "Each point is a real episode that counts, and its twin on the surrogate. Dashes mark the threshold.",
    "sensitivity": "The bars' whiskers are 95% intervals.",
    "timing": "Each disturbance's spread, by the step that it comes from. Less noise helps most where a line is high.",
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff }
body { max-width: 64rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem } h2 { font-size: 1.2rem; margin-top: 2rem }
.verdict { padding: .8rem 1rem; border-left: 5px solid #009E73; background: #eef8f4 }
.verdict.unreliable { border-color: #D55E00; background: #fdf0e7 }
.verdict ul { margin: .4rem 0 0; padding-left: 1.2rem }
.verdict p { margin: .2rem 0 } .verdict strong { font-size: 1.3rem; line-height: 1.3 }
.columns { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem 2rem }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; padding: .25rem .8rem .25rem 0; border-bottom: 1px solid #e4e4e4; vertical-align: top }
th { font-weight: 600 } td, .assumed th { overflow-wrap: anywhere } .assumed th { width: 28% }
.ranked td + td, .modes td:not(:last-child) { white-space: nowrap }
figure { margin: 1rem 0; min-width: 0 } img { max-width: min(100%, 34rem) }
.trajectories div { overflow-x: auto } .trajectories img { max-width: max(100%, 40rem) }
figcaption, .note { color: #555; font-size: .9rem }
@media (max-width: 30rem) {
  body { margin: 1rem auto; line-height: 1.4 } h1 { font-size: 1.2rem } .verdict strong { font-size: 1.1rem }
  table { font-size: .85rem } th, td { padding-right: .4rem }
  .ranked td + td { white-space: normal; overflow-wrap: normal }
  .assumed th, .assumed td { display: block; width: auto } .assumed th { border: 0; padding-bottom: 0 }
}
"""


def page(
    title: str,
    result: Estimate,
    assumptions: list[tuple[str, str]],
    sensitivities: list[Sensitivity],
    modes: list[FailureMode],
    rate: FailureRate | str | None,
    surrogate: list[tuple[str, str]],
    figures: Mapping[str, "Figure"],
    problem: Mapping[str, Any],
    versions: Mapping[str, str],
    settings: Mapping[str, Any],
) -> str:
    title = escape(title)
    low, high = result.interval
    verdict = "Every diagnostic passed. Next:" if result.reliable else "Do not quote it until these are mended:"
    steps = "".join(f"<li>{escape(step)}</li>" for step in result.warnings or _next_steps(result, sensitivities))
    suggestions = "".join(f'<p class="note">{escape(text)}</p>' for text in result.suggestions)
    shown = {kind: _figure(kind, figure) for kind, figure in figures.items()}
    causes = _sensitivities(sensitivities, shown.pop("sensitivity", "") + shown.pop("timing", ""))
    episodes = shown.pop("trajectories")
    times = _times(rate, result, shown.pop("time", ""))
    model = _surrogate(surrogate, shown.pop("surrogate", ""))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title><style>{STYLE}</style></head><body>
<h1>{title}</h1>
<div class="verdict{"" if result.reliable else " unreliable"}"><p><strong>{headline(result)}</strong></p>
<p>That is {result.probability:.4g} an episode, with a 95% interval of {low:.4g} to {high:.4g}. {verdict}</p>
<ul>{steps}</ul></div>
<section class="assumed"><h2>What was assumed</h2>{_pairs(assumptions)}
<p class="note">An episode is one run of the simulator, from its start to its end. Distributions are written as in
SciPy, and each draw is independent of the others unless they say otherwise. The number holds only as far as the
simulator and these distributions do, far into their tails. No diagnostic can see that they are wrong, or a way to fail
that was never sampled.</p></section>
{causes}
<h2>How it fails</h2>{_modes(modes)}{episodes}
{times}{model}
<h2>How far to trust the estimate</h2>{_pairs(result.rows())}{suggestions}
<div class="columns">{"".join(shown.values())}</div>
<div class="columns"><section><h2>To repeat this run</h2>{_pairs(problem.items())}
<h2>Versions</h2>{_pairs(versions.items())}</section>
<section><h2>Settings</h2>{_pairs(settings.items())}</section></div>
</body></html>
"""


def headline(result: Estimate) -> str:
    """One sentence, which is not safe to quote without the doubt that it may carry."""
    bound = f"at most {_odds(result.interval[1], at_most=True)}, with {100 * result.confidence:g}% confidence."
    opening = "About" if result.reliable else "This result is NOT reliable: about"
    if not result.probability:
        return f"This result is NOT reliable: no failure counts towards it, which shows only a rate of {bound}"
    about = _odds(result.probability, at_most=False)
    return f"{opening} {about} {'of episodes fail' if about.endswith('%') else 'episodes fails'}, and {bound}"


def _next_steps(result: Estimate, sensitivities: list[Sensitivity]) -> list[str]:
    """After a reliable result. The warnings of any other say what to do."""
    steps = [
        "Before you quote it, check the assumptions below, and that the modes include every way to fail that you know "
        "of. Merging runs of several seeds is the best check for a lost mode."
    ]
    if result.n_undecided:
        steps.append(f"Mend the crashes, which make up {result.undecided_probability / result.probability:.1%} of it.")
    if clear := [one for one in sensitivities if one.spread > CLEAR_SPREAD * one.spread_error]:
        most = max(clear, key=lambda one: one.spread)
        fewer = min(100 * (1 - 0.99**most.spread), 99)
        steps.append(f"What matters most is {most.name}: 1% less of it gives about {fewer:.2g}% fewer failures.")
    return steps


def _odds(probability: float, at_most: bool) -> str:
    """To three digits. A bound is rounded to its safe side."""
    if probability > 0.1:
        return f"{(math.ceil if at_most else round)(1000 * probability) / 10:g}%"
    rounding = Context(prec=3, rounding=ROUND_FLOOR if at_most else ROUND_HALF_EVEN)
    episodes = rounding.divide(1, Decimal(str(probability)))
    if episodes >= 10**15:
        return f"1 in {episodes:.2e}"
    size, name = next(((size, name) for size, name in LARGE_NUMBERS if episodes >= size), (1, ""))
    return f"1 in {float(episodes) / size:,g}{name}"


def _sensitivities(entries: list[Sensitivity], figures: str) -> str:
    if not entries:
        return ""
    rows = [
        f"<tr><td>{escape(one.name)}</td><td>{with_error(one.spread, one.spread_error)}</td>"
        f"<td>{with_error(one.shift, one.shift_error)}</td></tr>"
        for one in (entries[index] for index in ranked(entries)[:MAX_RANKED])
    ]
    rest = f" {len(entries) - MAX_RANKED:,} lower ones are left out." if len(entries) > MAX_RANKED else ""
    return f"""<h2>What matters most</h2>
<p>A <b>spread</b> of 20 means that 1% less of that noise gives about 20% fewer failures; for a discrete disturbance, a
1% lower chance of any value but its likeliest. A <b>shift</b> of 5 means that moving it up by a hundredth of its
deviation gives about 5% more; for a discrete one, 1% higher odds of each value against the one before. Both hold for
small changes, made at every step.</p>
<div class="columns">{figures}</div>
<table class="ranked"><tr><th>Disturbance</th><th>Spread</th><th>Shift</th></tr>{"".join(rows)}</table>
<p class="note">Each is given with its standard error.{rest}</p>"""


def _times(rate: FailureRate | str | None, result: Estimate, figure: str) -> str:
    """From the rate, or why there is none. A problem of one step has neither."""
    if rate is None:
        return ""
    notes = [rate] if isinstance(rate, str) else [one for one in rate.warnings if one not in result.warnings]
    table = "" if isinstance(rate, str) else _pairs(rate.rows())
    said = "".join(f'<p class="note">{escape(note)}</p>' for note in notes)
    return f'<h2>When it fails</h2><div class="columns">{figure}<div>{table}{said}</div></div>'


def _surrogate(rows: list[tuple[str, str]], figure: str) -> str:
    if not rows:
        return ""
    return f"""<h2>What came from the surrogate</h2>
<p>The proposal was trained on a model of the simulator. The model's own probability serves only as a control variate,
which real episodes correct. All that this page shows outside this section is of real episodes. So few of them cannot
rule out a way to fail that the model lacks, if none of those that were played far out has met it.</p>
<div class="columns">{figure}<div>{_pairs(rows)}</div></div>"""


def _pairs(rows: Iterable[tuple[str, Any]]) -> str:
    cells = "".join(f"<tr><th>{escape(label)}</th><td>{escape(str(value))}</td></tr>" for label, value in rows)
    return f"<table>{cells}</table>"


def _modes(modes: list[FailureMode]) -> str:
    if not modes:
        return "<p>No failure was recorded.</p>"
    rows = [
        f"<tr><td>{number}</td><td>{mode.share:.1%}</td><td>{mode.probability:.3g}</td>"
        f"<td>{_outcome(mode.example)} at step {len(mode.example.disturbances)}</td></tr>"
        for number, mode in enumerate(modes, 1)
    ]
    header = "<tr><th>Mode</th><th>Share</th><th>Probability</th><th>Likeliest example</th></tr>"
    return f'<table class="modes">{header}{"".join(rows)}</table>'


def _outcome(failure: Failure) -> str:
    return escape(f"undecided ({failure.error})") if failure.undecided else f"score {failure.score:.4g}"


def _figure(kind: str, figure: "Figure") -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    caption = f"<figcaption>{CAPTIONS[kind]}</figcaption>"
    return f'<figure class="{kind}"><div><img src="{source}" alt="Plot: {kind}"></div>{caption}</figure>'
