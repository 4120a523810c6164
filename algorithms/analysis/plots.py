"""Matplotlib figures of a run. They use no pyplot state, so they need no display."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from algorithms.estimation.estimator import interval_of
from algorithms.estimation.merged import MergedRecord
from algorithms.estimation.record import Record
from algorithms.estimation.risk import Tail
from algorithms.estimation.times import FailureCurve
from rare_gym.common.extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#B8A800")
BLUE = COLOURS[0]
RED = COLOURS[1]
GREY = "#999999"
MAX_POINTS = 100
MAX_NAME_LENGTH = 32
NO_FAILURE = "No failure counts towards the estimate"


def new_figure(n_columns: int = 1, n_rows: int = 1, size: tuple[float, float] = (6.4, 3.7)) -> tuple["Figure", Any]:
    figure = require("matplotlib.figure", "plot").Figure(figsize=size, layout="constrained")
    axes = figure.subplots(n_rows, n_columns, squeeze=False).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.2)
    return figure, axes


def note(axes: Any, text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", color="#555555", transform=axes.transAxes)


def as_label(name: str) -> str:
    """A user's name, short enough to leave room for the plot. Matplotlib would take dollars for a formula."""
    name = " ".join(name.split())
    return (name if len(name) <= MAX_NAME_LENGTH else f"{name[: MAX_NAME_LENGTH - 9]}…{name[-8:]}").replace("$", r"\$")


def _runs(record: Record) -> "Figure":
    figure, (axes,) = new_figure()
    axes.set(title="Each run, and all together", xlabel="run", ylabel="failure probability")
    axes.xaxis.get_major_locator().set_params(integer=True)
    if not (whole := record.mean()).value:
        note(axes, NO_FAILURE)
        return figure
    axes.axhspan(*interval_of(record, whole, 0.95), color=BLUE, alpha=0.2, linewidth=0, label="95% interval of all")
    rows = [(part.mean().value, *interval_of(part, part.mean(), 0.95)) for part in record.parts]
    values, low, high = np.array(rows).T
    reaches = np.clip([values - low, high - values], 0.0, None)
    axes.errorbar(np.arange(len(values)) + 1, values, reaches, fmt="o", color=BLUE, markersize=4, label="one run")
    axes.set_ylim(max(0.0, axes.get_ylim()[0]), min(axes.get_ylim()[1], 2 * values.max()))
    axes.ticklabel_format(axis="y", style="sci", scilimits=(-2, 2), useMathText=True)
    axes.legend(frameon=False)
    return figure


def estimate(record: Record) -> "Figure":
    if isinstance(record, MergedRecord):
        return _runs(record)
    figure, (axes,) = new_figure()
    rows = []
    for n_batches in np.unique(np.linspace(1, len(record.batches), MAX_POINTS).astype(int)):
        earlier = record.first(n_batches)
        if (mean := earlier.mean()).value > 0:
            rows.append((earlier.n_episodes, mean.value, *interval_of(earlier, mean, 0.95)))
    axes.set(
        title="Estimate so far", xlabel="episodes", ylabel="failure probability", xlim=(0, 1.02 * record.n_episodes)
    )
    if not rows:
        note(axes, NO_FAILURE)
        return figure
    episodes, values, low, high = np.array(rows).T
    axes.fill_between(episodes, low, high, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
    axes.plot(episodes, values, color=BLUE, marker="." if len(rows) < 10 else None, label="estimate")
    # The first, wild values would flatten all that follows.
    reach = max(8 * (high[-1] - low[-1]), 0.05 * values[-1])
    axes.set_ylim(max(0.0, values[-1] - reach), min(values[-1] + reach, max(3 * values[-1], 1.1 * high[-1])))
    axes.ticklabel_format(axis="y", style="sci", scilimits=(-2, 2), useMathText=True)
    axes.legend(frameon=False)
    return figure


def level(record: Record) -> "Figure":
    figure, (axes,) = new_figure()
    edges = np.append(0, record.sizes.cumsum())
    low, high = np.array([np.quantile(batch.scores, (0.1, 0.9), method="nearest") for batch in record.batches]).T
    axes.fill_between(
        edges,
        np.append(low, low[-1]),
        np.append(high, high[-1]),
        step="post",
        color=BLUE,
        alpha=0.2,
        linewidth=0,
        label="middle 80% of scores",
    )
    if np.isfinite(record.levels).any():
        axes.step(edges, np.append(record.levels, record.levels[-1]), where="post", color=BLUE, label="level")
    axes.axhline(record.threshold, color=RED, linestyle="--", label="threshold")
    axes.set(title="The climb to the threshold", xlabel="episodes", ylabel="score")
    axes.legend(frameon=False)
    return figure


def weights(record: Record) -> "Figure":
    figure, (axes,) = new_figure()
    _, log_weights, log_coefficients = record.terms_above(record.threshold, record.coefficients())
    axes.set(title="Weights of the failures that count", xlabel="log10 of the weight", ylabel="share")
    if not len(log_weights):
        note(axes, NO_FAILURE)
        return figure
    masses = np.exp(log_weights - log_weights.max() + log_coefficients)
    decades = log_weights / np.log(10)
    bins = np.linspace(np.quantile(decades, 0.01) - 0.1, decades.max() + 0.1, 60)
    axes.hist(
        decades, bins, weights=np.full(len(decades), 1 / len(decades)), color=GREY, alpha=0.6, label="of the failures"
    )
    axes.hist(
        decades,
        bins,
        weights=masses / masses.sum(),
        color=BLUE,
        histtype="step",
        linewidth=1.6,
        label="of the estimate",
    )
    axes.legend(frameon=False)
    return figure


def exceedance(record: Record) -> "Figure":
    figure, (axes,) = new_figure()
    axes.set(title="Exceedance curve", xlabel="x", ylabel="P(return > x)")
    try:
        curve = Tail(record).curve(None, MAX_POINTS, 0.95)
    except ValueError:
        note(axes, "Too few episodes or different scores")
        return figure
    axes.fill_between(curve.scores, curve.lower, curve.upper, color=BLUE, alpha=0.2, linewidth=0, label="95% band")
    axes.semilogy(curve.scores, curve.probability, color=BLUE, label="estimate")
    axes.axvline(record.threshold, color=RED, linestyle="--", label="threshold")
    axes.legend(frameon=False)
    return figure


def surrogate(record: Record) -> "Figure":
    if not record.is_controlled:
        raise ValueError("The run has no surrogate to compare with the simulator.")
    figure, (axes,) = new_figure()
    real, twins = np.hstack([[one.scores, one.control.scores] for one in record.batches if one.control is not None])
    agree = (real > record.threshold) == (twins > record.threshold)
    for rows, colour, label in ((agree, BLUE, "same verdict"), (~agree, RED, "other verdict")):
        axes.scatter(twins[rows], real[rows], s=12, color=colour, linewidths=0, label=f"{label} ({rows.sum():,})")
    for line in (axes.axhline, axes.axvline):
        line(record.threshold, color=GREY, linestyle="--")
    axes.set(title="The surrogate against the simulator", xlabel="surrogate's score", ylabel="simulator's score")
    axes.legend(frameon=False)
    return figure


def time(curve: FailureCurve) -> "Figure":
    figure, (axes,) = new_figure()
    axes.set(title="When it fails", xlabel="step", ylabel="probability of having failed")
    if not curve.probability[-1]:
        note(axes, NO_FAILURE)
        return figure
    steps, values, low, high = (np.append(0, one) for one in (curve.steps, curve.probability, curve.lower, curve.upper))
    axes.fill_between(steps, low, high, step="post", color=BLUE, alpha=0.2, linewidth=0, label="95% band")
    axes.step(steps, values, where="post", color=BLUE, label="estimate")
    axes.set_ylim(0, min(1.05 * high[-1], 3 * values[-1]))
    axes.ticklabel_format(axis="y", style="sci", scilimits=(-2, 2), useMathText=True)
    axes.legend(frameon=False, loc="upper left")
    return figure


OF_A_RECORD: dict[str, Callable[[Record], "Figure"]] = {
    "estimate": estimate,
    "level": level,
    "weights": weights,
    "exceedance": exceedance,
}
KINDS = (*OF_A_RECORD, "trajectories", "sensitivity", "timing", "time", "surrogate")
