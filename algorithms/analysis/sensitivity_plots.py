"""Which disturbances matter, and when."""

from typing import TYPE_CHECKING

import numpy as np

from algorithms.analysis.plots import BLUE, COLOURS, GREY, as_label, new_figure, note
from algorithms.analysis.sensitivity import Sensitivity, Timeline, ranked

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_BARS = 12
MAX_LINES = 6
WHISKER = 1.96  # standard errors
NONE_KNOWN = "No sensitivities are known"


def ranking(entries: list[Sensitivity]) -> "Figure":
    shown = [entries[index] for index in ranked(entries)[:MAX_BARS]]
    figure, panels = new_figure(2, size=(6.4, 1.3 + 0.3 * max(len(shown), 2)))
    figure.suptitle("Sensitivities" + (f" ({len(shown)} of {len(entries):,})" if len(shown) < len(entries) else ""))
    if not shown:
        note(panels[0], NONE_KNOWN)
    places = np.arange(len(shown))
    for axes, field, colour in zip(panels, ("spread", "shift"), (BLUE, GREY), strict=True):
        values, errors = (np.array([getattr(one, name) for one in shown]) for name in (field, f"{field}_error"))
        axes.barh(places, values, 0.6, xerr=WHISKER * np.where(np.isinf(errors), np.nan, errors), color=colour)
        axes.axvline(0, color="black", linewidth=0.8)
        axes.set(xlabel=field, ylim=(max(len(shown), 1) - 0.5, -0.5))
        axes.set_yticks(places, [as_label(one.name) if field == "spread" else "" for one in shown])
    return figure


def timing(entries: list[Sensitivity], timeline: Timeline) -> "Figure":
    figure, (axes,) = new_figure()
    axes.set(title="When it matters", xlabel="steps into the episode", ylabel="spread for each step")
    if not entries:
        note(axes, NONE_KNOWN)
        return figure
    shown = ranked(entries)[:MAX_LINES]
    lines = [
        axes.stairs(timeline.spreads[:, index], timeline.edges, baseline=None, color=colour, linewidth=1.6)
        for index, colour in zip(shown, COLOURS, strict=False)
    ]
    axes.axhline(0, color="black", linewidth=0.8)
    axes.locator_params(axis="x", integer=True)
    legend = figure.legend(lines, ["name"] * len(lines), frameon=False, loc="outside lower center", ncols=2)
    for text, index in zip(legend.get_texts(), shown, strict=True):
        text.set_text(as_label(entries[index].name))  # afterwards, since a legend may drop a name that starts with _
    return figure
