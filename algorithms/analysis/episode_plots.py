"""Failing episodes beside nominal ones."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from algorithms.analysis.failures import Failure
from algorithms.analysis.modes import FailureMode, is_reading
from algorithms.analysis.plots import COLOURS, GREY, as_label, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 4
PATHS_SHOWN = 80
POINTS_SHOWN = 400


class _Group(NamedTuple):
    label: str
    colour: str
    episodes: Sequence[Failure]


def trajectories(
    modes: list[FailureMode], nominal: Sequence[Failure], observed: Sequence[str], disturbed: Sequence[str]
) -> "Figure":
    """The observations step by step; or, where episodes have one step, its disturbances."""
    episodes = [*nominal, *(failure for mode in modes for failure in mode.failures)]
    one_step = bool(episodes) and all(len(episode.disturbances) == 1 for episode in episodes)
    n_shown = POINTS_SHOWN if one_step else PATHS_SHOWN
    groups = [_Group("nominal", GREY, nominal)] if nominal else []
    for i, mode in enumerate(modes):
        shown = mode.failures[: max(3, round(n_shown * mode.share))]
        groups.append(_Group(f"mode {i + 1}: {mode.share:.1%}", COLOURS[i % len(COLOURS)], shown))
    failing = [failure for group in groups[bool(nominal) :] for failure in group.episodes]
    if one_step:
        figure, panels = _inputs(groups, failing, nominal, disturbed)
    else:
        figure, panels = _paths(groups, failing, nominal, observed)
    handles = [panels[0].plot([], color=colour, linewidth=2, label=label)[0] for label, colour, _ in groups]
    figure.legend(handles=handles, frameon=False, loc="outside right center")
    figure.suptitle("Failing and nominal episodes" if modes else "Nominal episodes (no failure was recorded)")
    return figure


def _paths(
    groups: list[_Group], failing: list[Failure], nominal: Sequence[Failure], names: Sequence[str]
) -> tuple["Figure", Any]:
    paths = [[episode.observations for episode in episodes] for episodes in (failing, nominal)]
    names = names or _plain_names("observation", [*paths[0], *paths[1]])
    columns = telling_columns(paths[0], paths[1], names)
    figure, panels = _panels(len(columns))
    for axes, column in zip(panels, columns, strict=True):
        for _, colour, episodes in groups:
            for episode in episodes:
                axes.plot(_readings(episode.observations)[:, column], color=colour, alpha=0.4, linewidth=0.9)
        axes.set(xlabel="step", ylabel=as_label(names[column]))
        axes.locator_params(axis="x", integer=True)
    return figure, panels


def _inputs(
    groups: list[_Group], failing: list[Failure], nominal: Sequence[Failure], names: Sequence[str]
) -> tuple["Figure", Any]:
    """Two to a panel. A lone one is shown against the score."""
    rows = [[_values(episode)[:, :-1] for episode in episodes] for episodes in (failing, nominal)]
    names = names or _plain_names("disturbance", [*rows[0], *rows[1]])
    columns = telling_columns(rows[0], rows[1], names)
    columns += [columns[0] if len(columns) > 1 else -1] * (len(columns) % 2)
    figure, panels = _panels(len(columns) // 2)
    for axes, pair in zip(panels, np.reshape(columns, (-1, 2)), strict=True):
        for _, colour, episodes in groups:
            points = _readings(np.vstack(list(map(_values, episodes)))[:, pair])
            axes.scatter(*points.T, s=12, color=colour, alpha=0.6, linewidths=0)
        across, up = (as_label([*names, "score"][column]) for column in pair)
        axes.set(xlabel=across, ylabel=up)
    return figure, panels


def _values(episode: Failure) -> np.ndarray:
    return np.append(episode.disturbances, episode.score)[None]


def _readings(values: np.ndarray) -> np.ndarray:
    return np.where(is_reading(values), values, np.nan)


def _plain_names(kind: str, paths: list[np.ndarray]) -> list[str]:
    return [f"{kind}[{column}]" for column in range(paths[0].shape[1] if paths else 1)]


def _panels(n_panels: int) -> tuple["Figure", Any]:
    n_columns = min(n_panels, 2)
    n_rows = -(-n_panels // n_columns)
    figure, panels = new_figure(n_columns, n_rows, (4.4 * n_columns + 2, 0.6 + 3 * n_rows))
    for unused in panels[n_panels:]:
        unused.set_visible(False)
    return figure, panels[:n_panels]


def telling_columns(failing: list[np.ndarray], nominal: list[np.ndarray], names: Sequence[str]) -> list[int]:
    """The coordinates in which failures differ most from nominal episodes, but for clocks and the unnamed."""
    failing, nominal = ([np.where(is_reading(path), path, 0.0) for path in paths] for paths in (failing, nominal))
    paths = failing + nominal
    if not paths:
        return [0]
    longest = max(paths, key=len)
    is_clock = np.all([(path == longest[: len(path)]).all(axis=0) for path in paths], axis=0)
    usual = np.concatenate(nominal or paths)
    ends = np.array([path[-1] for path in failing or paths])
    contrast = np.abs(ends - usual.mean(axis=0)).mean(axis=0) / (
        usual.std(axis=0) + 0.1 * np.concatenate(paths).std(axis=0) + 1e-300
    )
    ranked = [int(column) for column in np.argsort(-contrast) if not is_clock[column] and names[column]]
    return sorted(ranked[:MAX_PANELS]) or [0]
