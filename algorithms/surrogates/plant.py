"""A plant learned from the real steps, inside the true controller, disturbances and risk."""

import numpy as np
from gymnasium import spaces
from scipy import special

from algorithms.run.episodes import SCORE_COLUMN, STEP_COLUMN, Episodes
from algorithms.surrogates.endings import Bounds
from algorithms.surrogates.interface import Surrogate, SurrogateRunner
from algorithms.surrogates.regression import Regression, telling_inputs
from algorithms.surrogates.replays import Transitions, refuse_other_controls, reproduces_scores
from algorithms.surrogates.stand_ins import StandIns
from algorithms.surrogates.starts import SeededStarts
from rare_gym.common.flat import action_bounds
from rare_gym.wrapping.plant_log import PlantLog
from rare_gym.wrapping.stand_in import CANNOT_LEARN, StandIn, plant_inputs
from rare_gym.wrapping.wrapper import AdversarialWrapper

MAX_FLAG_VALUES = 3  # a coordinate that took no more is a flag or a gear, which a controller may test for equality
OVERRUN = 2  # times the longest real episode, where nothing says when one ends
SCORE_UNKNOWN = "its score= reads something besides the trajectory's observations, controls and rewards"


class LearnedPlant(Surrogate):
    n_refinements = 2
    refinement_share = 0.05

    def __init__(self, wrapper: AdversarialWrapper) -> None:
        StandIn(wrapper, keeps_risk=True)  # a part that cannot be copied must show before the simulator is paid
        self.wrapper = wrapper
        self.log = PlantLog(wrapper.env)
        self._on_start, self._on_steps, self._is_served = plant_inputs(wrapper)
        self._starts: dict[int, np.ndarray] = {}
        self._seeded: SeededStarts | None = None
        self._is_checked = False
        self.keeps_risk = True
        self.simulator = self._stand_ins = StandIns(self)

    def meet(self, episodes: Episodes) -> None:
        firsts = episodes.states[episodes.starts, : self.log.n_observed]
        self._starts |= dict(zip(episodes.seeds.tolist(), firsts, strict=True))
        self._pool = np.array(list(self._starts.values()))

    def starts(self, seeds: np.ndarray) -> np.ndarray:
        if self._seeded is not None:
            return self._seeded(seeds, not self.is_on_its_own)
        return np.array([self._starts.get(seed, self._pool[seed % len(self._pool)]) for seed in seeds.tolist()])

    def fit(self, episodes: Episodes, runner: SurrogateRunner, rng: np.random.Generator) -> None:
        self.meet(episodes)
        steps = Transitions.of(episodes, self.log)
        self._check(episodes, steps)
        groups = np.repeat(np.arange(len(episodes)), episodes.lengths)
        actions = episodes.actions.reshape(episodes.n_steps, -1)
        inputs = self._inputs(steps.before, steps.controls, actions)
        earlier = np.roll(inputs, 1, axis=0)
        earlier[episodes.starts] = inputs[episodes.starts]
        # What follows a failure decides nothing, and is often violent.
        so_far = episodes.states[:, SCORE_COLUMN]
        is_late = (so_far > runner.problem.identity.threshold) & (episodes.states[:, STEP_COLUMN] > 0)
        used = ~is_late if self.wrapper.score_reduction == "max" else np.ones(len(so_far), dtype=bool)
        self._dynamics = Regression(inputs[used], earlier[used], (steps.after - steps.before)[used], groups[used], rng)
        seen = (np.unique(column[np.isfinite(column)]) for column in np.vstack([steps.before, steps.after]).T)
        self._flags = {index: values for index, values in enumerate(seen) if 0 < len(values) <= MAX_FLAG_VALUES}
        self._readings = None
        if self._reads_rewards or not self.keeps_risk:
            values = np.column_stack([steps.rewards, steps.risks]) * [self._reads_rewards, not self.keeps_risk]
            after = self._inputs(steps.after, steps.controls, actions)
            self._readings = Regression(after[used], steps.before[used], values[used], groups[used], rng)
        self._fit_start(episodes, steps, actions[episodes.starts], rng)
        self._bounds = Bounds.of(np.column_stack([steps.after, episodes.states[:, STEP_COLUMN]]), steps.terminated)
        was_cut = ~(steps.terminated[episodes.starts + episodes.lengths - 1] | episodes.undecided)
        longest = int(episodes.lengths.max())
        self.horizon = longest if was_cut.any() else self.wrapper.horizon or OVERRUN * longest

    def _check(self, episodes: Episodes, steps: Transitions) -> None:
        """Whether the true parts, given the real observations, do without the simulator what they did with it."""
        if not self._is_checked:
            refuse_other_controls(self.wrapper, episodes, steps)
        keeps_risk = reproduces_scores(self.wrapper, episodes, steps)
        if self.wrapper.score_reduction == "score":
            if not (keeps_risk or self._is_checked):
                raise ValueError(CANNOT_LEARN.format(SCORE_UNKNOWN))
        elif keeps_risk != self.keeps_risk:
            self.keeps_risk = keeps_risk
            self._stand_ins.renew()
        without_rewards = steps._replace(rewards=np.full(len(steps.rewards), np.nan))
        self._reads_rewards = self.keeps_risk and not reproduces_scores(self.wrapper, episodes, without_rewards)
        self._is_checked = True

    def _fit_start(self, episodes: Episodes, steps: Transitions, actions: np.ndarray, rng: np.random.Generator) -> None:
        shown = episodes.states[episodes.starts, : self.log.n_observed]
        seeds, firsts = np.unique(episodes.seeds, return_index=True)
        self._seeded = SeededStarts.of(seeds, shown[firsts])
        self.has_own_starts = self._seeded is not None
        self._start = None
        if self._on_start.any():
            inputs, starts = np.hstack([shown, self._acting(actions, self._on_start)]), steps.before[episodes.starts]
            known = np.isfinite(np.hstack([inputs, starts])).all(axis=1)
            self._telling = telling_inputs(inputs[known], starts[known])
            self._start = Regression(inputs[:, self._telling], inputs[:, :0], starts, np.arange(len(shown)), rng)

    def _acting(self, actions: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """A simulator's own draw is a standard normal, and many act through its quantile."""
        return np.hstack([actions[:, columns], special.ndtr(actions[:, columns & self._is_served])])

    def _inputs(self, observations: np.ndarray, controls: np.ndarray, actions: np.ndarray) -> np.ndarray:
        space = self.wrapper.env.action_space
        low, high = action_bounds(space)
        if isinstance(space, spaces.Box):  # a plant may clip it or not
            parts = [controls.clip(low, high), controls - controls.clip(low, high)]
        else:
            parts = [controls[:, [i]] == np.arange(low[i] + 1, high[i] + 1) for i in range(len(low))]
        return np.hstack([observations, *parts, self._acting(actions, self._on_steps)])

    def moved_starts(self, shown: np.ndarray, actions: np.ndarray) -> np.ndarray | None:
        """If the first step's disturbances set them."""
        if self._start is None:
            return None
        inputs = np.hstack([shown, self._acting(actions, self._on_start)])
        return self._start(inputs[:, self._telling], shown[:, :0])

    def advance(
        self, before: np.ndarray, controls: np.ndarray, actions: np.ndarray, earlier: np.ndarray | None, step: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The observations, the rewards and risks, the terminations, and `earlier` for the next step."""
        inputs = self._inputs(before, controls, actions)
        after = before + self._dynamics(inputs, inputs if earlier is None else earlier)
        for index, values in self._flags.items():
            after[:, index] = values[np.abs(after[:, index, None] - values).argmin(axis=1)]
        readings = np.zeros((len(after), 2))
        if self._readings is not None:
            readings = self._readings(self._inputs(after, controls, actions), before)
        return after, readings, self._bounds.are_passed(np.column_stack([after, np.full(len(after), step)])), inputs
