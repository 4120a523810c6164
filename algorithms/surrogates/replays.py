"""Whether a wrapper's controller and risk can do without their simulator: they are fed the real observations again."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from algorithms.run.episodes import Episodes
from rare_gym.common.flat import shape_actions
from rare_gym.wrapping.plant_log import PlantLog
from rare_gym.wrapping.stand_in import CANNOT_LEARN, StandIn
from rare_gym.wrapping.wrapper import AdversarialWrapper

ROUNDING = 1e-4  # of the largest value; a network rounds otherwise in a batch
MAX_OTHER_CONTROLS = 0.1  # of the steps
N_REPLAYED, MAX_RESCORED_STEPS = 2, 20_000
OTHER_CONTROLS = (
    "given the same observations and disturbances, its controller gives other controls. It, or a disturbance, reads "
    "the simulator itself, or keeps a state that is not in an object with reset()"
)


class Transitions(NamedTuple):
    before: np.ndarray
    controls: np.ndarray
    rewards: np.ndarray
    risks: np.ndarray
    terminated: np.ndarray
    after: np.ndarray  # NaN where the step crashed

    @classmethod
    def of(cls, episodes: Episodes, log: PlantLog) -> "Transitions":
        after = np.roll(episodes.states[:, : log.n_observed], -1, axis=0)
        lasts = episodes.final_observations[:, : log.n_observed]
        after[episodes.starts + episodes.lengths - 1] = np.where(episodes.undecided[:, None], np.nan, lasts)
        return cls(*log.split(episodes.plant_steps), after)


def _alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    scale = np.abs(second[np.isfinite(second)]).max(initial=0.0)
    return np.isclose(first, second, rtol=0.0, atol=ROUNDING * scale)


def refuse_other_controls(wrapper: AdversarialWrapper, episodes: Episodes, steps: Transitions) -> None:
    """A controller that draws random numbers is let pass: it costs the twins' likeness, and nothing else."""
    chosen = np.flatnonzero(~episodes.undecided)[:N_REPLAYED]
    if not len(chosen):
        return
    rows = [episodes.starts[index] + np.arange(episodes.lengths[index]) for index in chosen]
    try:
        first, again = (_controls(wrapper, episodes, steps, rows) for _ in range(2))
    except Exception as error:
        raise ValueError(CANNOT_LEARN.format(f"without the simulator, its parts raise {error!r}")) from error
    others = ~_alike(first, steps.controls[np.concatenate(rows)]).all(axis=1)
    if others.mean() > MAX_OTHER_CONTROLS and (~_alike(first, again).all(axis=1)).mean() < others.mean() / 2:
        raise ValueError(CANNOT_LEARN.format(OTHER_CONTROLS))


def _controls(
    wrapper: AdversarialWrapper, episodes: Episodes, steps: Transitions, rows: list[np.ndarray]
) -> np.ndarray:
    """The episodes run side by side, as stand-ins do."""
    channel = PlantLog(wrapper.env).controls
    stand_ins = [StandIn(wrapper, keeps_risk=False) for _ in rows]
    controls = np.empty(steps.controls.shape)
    for stand_in, own in zip(stand_ins, rows, strict=True):
        stand_in.begin(steps.before[own[0]])
    for step in range(max(map(len, rows))):
        for stand_in, own in zip(stand_ins, rows, strict=True):
            for row in own[step : step + 1]:
                controls[row] = channel.flatten(stand_in.control(episodes.actions[row]))
                if row != own[-1]:
                    stand_in.arrive(steps.after[row], steps.rewards[row], steps.risks[row], False, False)
    return controls[np.concatenate(rows)]


def reproduces_scores(wrapper: AdversarialWrapper, episodes: Episodes, steps: Transitions) -> bool:
    """Whether the risk, or the score, needs no more than these steps. The worst episodes are tried first."""
    stand_in = StandIn(wrapper, keeps_risk=True)
    if stand_in.risk_keeps_state:
        return False
    order = np.argsort(-episodes.scores)
    order = order[~episodes.undecided[order]]
    controls = shape_actions(wrapper.env.action_space, np.nan_to_num(steps.controls))
    scale = np.abs(np.nan_to_num(episodes.scores, posinf=0.0, neginf=0.0)).max()
    with suppress(Exception), np.errstate(all="ignore"):
        for index in order[: 1 + episodes.lengths[order].cumsum().searchsorted(MAX_RESCORED_STEPS)]:
            rows = episodes.starts[index] + np.arange(episodes.lengths[index])
            columns = (one[rows] for one in (steps.after, controls, steps.rewards, steps.terminated))
            risks, score = stand_in.rescored(steps.before[rows[0]], zip(*columns, strict=True))
            is_alike = np.isclose(score, episodes.scores[index], rtol=0.0, atol=ROUNDING * scale)
            if not (is_alike and _alike(np.array(risks), steps.risks[rows]).all()):
                return False
        return True
    return False
