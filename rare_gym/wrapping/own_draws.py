"""The wrapper's part in `SimulatorNoise`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from rare_gym.common.attributes import layers
from rare_gym.common.interface import ProblemError, checked_reset, copied
from rare_gym.serving.account import ELSEWHERE, NO_DRAWS
from rare_gym.serving.dealer import Dealer
from rare_gym.serving.generator import Site
from rare_gym.serving.installing import install, new_generators_served, replace_in_parts
from rare_gym.serving.survey import Survey, Tally, shared_or, survey
from rare_gym.wrapping.audit import Audit
from rare_gym.wrapping.disturbances import Disturbance, SimulatorNoise, SiteDraws
from rare_gym.wrapping.hidden_state import read
from rare_gym.wrapping.watching import Watch

SEED_RANGE = 2**31
Play = Callable[[int, np.random.Generator], Iterator[np.ndarray]]  # from a reset seed: observations, with the risk last


class Serving:
    """Runs the wrapped environment's reset, and gives it and each step their normals.

    A reset's draws come with the first action. So where it has any, the reset itself waits for that step.
    """

    cost = (0, 0)  # of its own survey, in episodes and steps

    def __init__(self, noise: SimulatorNoise, env: gym.Env) -> None:
        self._noise = noise
        self._env = env
        self._seeds = np.random.default_rng()
        self._layers = layers(env)[::-1]
        self._surveying: tuple[Iterator[Tally], Watch] | None = None
        self._survey = Survey({}, {}, None, "")
        self.dealer = Dealer()
        replace_in_parts(env, self.dealer)

    def with_draws_found(self, disturbances: list[Disturbance], play: Play) -> list[Disturbance]:
        """With a disturbance for each line that draws, in place of `SimulatorNoise`."""
        self._survey = found = shared_or(lambda: self._new_survey(play))
        self._surveying = None
        self.dealer.offer({})
        self.dealer.n_served, self.dealer.unserved = 0, Counter()
        phases = (found.at_reset, True), (found.at_step, False)
        draws = [SiteDraws(site, size, at_reset) for sizes, at_reset in phases for site, size in sizes.items()]
        if not draws and len(disturbances) == 1:
            raise ProblemError(self._finding())
        return [part for one in disturbances for part in (draws if one is self._noise else [one])]

    def _new_survey(self, play: Play) -> Survey:
        watch = Watch(self._layers)
        lengths: list[int] = []

        def episode(seed: int, rng: np.random.Generator, tallies: Iterator[Tally]) -> Iterator[np.ndarray]:
            self._surveying = tallies, watch
            lengths.append(0)
            for step, observation in enumerate(watch.following(play(seed, rng))):
                lengths[-1] = step
                yield observation

        *counts, elsewhere = survey(episode, self.dealer, self._noise.survey_episodes)
        at_reset, at_step = (_capped(one, self._noise.max_draws) for one in counts)
        self.cost = len(lengths), sum(lengths)
        return Survey(at_reset, at_step, self._survey.first_observation, elsewhere, watch.hidden_state())

    @property
    def n_hidden(self) -> int:
        return len(self._survey.hidden_state)

    def hidden_state(self) -> list[float]:
        return read(self._layers, self._survey.hidden_state)

    def added_to(self, audit: Audit) -> Audit:
        findings = (*audit.findings, *filter(None, [self._finding()]))
        return Audit(findings, audit.highest_start, self.dealer.n_served, self.dealer.unserved.copy())

    def _finding(self) -> str:
        found = self._survey
        if not (found.at_reset or found.at_step):
            return NO_DRAWS.format(found.elsewhere and f", and its randomness comes from {found.elsewhere}")
        return found.elsewhere and ELSEWHERE.format(found.elsewhere)

    @property
    def waits(self) -> bool:
        """Whether the real reset comes with the first step."""
        return bool(self._survey.at_reset)

    def reset(self, seed: int | None, options: dict[str, Any] | None) -> tuple[Any, Any]:
        if seed is not None:
            self._seeds = np.random.default_rng([seed, SEED_RANGE])
        self._seed = int(self._seeds.integers(SEED_RANGE) if seed is None else seed)
        self._options = options
        if self.waits and self._env.render_mode is None:
            gym.Env.reset(self._env.unwrapped, seed=self._seed)
        else:
            observation, info = self.reset_with(())
            if self._survey.first_observation is None:
                self._survey = self._survey._replace(first_observation=copied(observation))
            if not self.waits:
                return observation, info
        return self._survey.first_observation, {}

    def reset_with(self, pairs: Sequence[tuple[Disturbance, Any]]) -> tuple[Any, Any]:
        self.dealer.begin(self._seed)
        install(self._env, self.dealer)
        self.offer(pairs, at_reset=True)
        with new_generators_served(self.dealer):
            return checked_reset(self._env, seed=self._seed, options=self._options)

    def offer(self, pairs: Sequence[tuple[Disturbance, Any]], at_reset: bool = False) -> None:
        if self._surveying is not None:
            tallies, watch = self._surveying
            self.dealer.offer(tally := next(tallies))
            watch.begin_step([value for _, value in pairs], tally.taken)
            return
        own = ((one, value) for one, value in pairs if isinstance(one, SiteDraws) and one.once_per_episode == at_reset)
        self.dealer.offer({one.site: iter(value.tolist()) for one, value in own})


def serving_for(disturbances: list[Disturbance], env: gym.Env) -> Serving | None:
    noises = [one for one in disturbances if isinstance(one, SimulatorNoise)]
    if len(noises) > 1:
        raise ValueError("One SimulatorNoise serves all of the simulator's draws. Leave the others out.")
    return Serving(noises[0], env) if noises else None


def _capped(sizes: Counter[Site], most: int) -> dict[Site, int]:
    """The largest give way first, and then the latest."""
    each = most
    while each > 1 and sum(min(size, each) for size in sizes.values()) > most:
        each -= 1
    return {site: min(size, each) for site, size in list(sizes.items())[:most]}
