"""What a surrogate does, and the runner that gives its episodes."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from algorithms.run.episodes import N_EXTRA_COLUMNS, Episodes, Wave
from algorithms.simulation.collector import Collector, FrozenMixture
from algorithms.simulation.runner import Notices, Runner
from algorithms.simulation.seeds import SCATTERED_END
from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.sources import Rules
from algorithms.training.chains import Chains, Move
from rare_gym.nominal import ActionDistribution

START_MISFIT, NEAR_STARTS = 0.1, 0.8  # of a coordinate's deviation, for that share of the starts


class Surrogate(ABC):
    """A cheap simulator of the real problem, which takes the same draws."""

    simulator: Simulator
    n_refinements = 1  # rounds of real episodes that serve only to fit it
    refinement_share = 0.06  # of the budget, for each
    learns = True  # whether a fit can add a way to fail
    interpolates = False  # whether it knows where it is unsure
    has_own_starts = True  # else it knows only those of the real episodes that it has met, by their seeds
    offset = 0.0  # added to its scores
    is_on_its_own = False

    @abstractmethod
    def fit(self, episodes: Episodes, runner: "SurrogateRunner", rng: np.random.Generator) -> None:
        """To all the real episodes so far."""

    @contextmanager
    def on_its_own(self) -> Iterator[None]:
        """While its episodes are nobody's twins, so that their seeds need not foretell real starts."""
        self.is_on_its_own = True
        try:
            yield
        finally:
            self.is_on_its_own = False

    def meet(self, episodes: Episodes) -> None:  # noqa: B027
        """Their starts alone, since a twin must know nothing of its episode's draws."""

    def actions(self, distribution: ActionDistribution, draws: np.ndarray, collector: Collector) -> np.ndarray:
        return collector.real_actions(distribution, draws)

    def doubts(self, episodes: Episodes) -> np.ndarray:
        """Of each of its own episodes: the chance that the real one would end the other way, if it `interpolates`."""
        raise NotImplementedError

    def close(self) -> None:  # noqa: B027
        """Any environments that it has made."""


class _SurrogateCollector(Collector):
    surrogate: Surrogate

    def _actions(self, distribution: ActionDistribution, draws: np.ndarray) -> np.ndarray:
        return self.surrogate.actions(distribution, draws, self)


class SurrogateRunner(Runner):
    """The real problem's nominal and threshold, on a surrogate. A crash of it counts as its failure."""

    def __init__(self, real: Runner, surrogate: Surrogate) -> None:
        problem = copy.copy(real.problem)
        problem.env = replace(problem.env, simulator=surrogate.simulator, first_env=None, maker=None)
        rules = Rules(real.rules.step_limit, surrogate.simulator.survives_errors, False, 1)
        super().__init__(problem, rules, 0, Notices())
        self.surrogate = surrogate
        self.n_episodes = 0

    def findings(self) -> list[str]:
        return []

    def play(self, mixture: FrozenMixture, waves: Sequence[Wave], strictly: bool = False) -> Episodes:
        parts = self._simulator, self.problem.nominal, self.problem.env.action_space, self.rules.step_limit
        collector = _SurrogateCollector(*parts, probing=self.rules.bound_errors and not strictly)
        collector.surrogate = self.surrogate
        episodes = collector.collect(mixture, waves)
        self.n_episodes += len(episodes)
        return replace(episodes, scores=episodes.scores + self.surrogate.offset)

    def explore(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        return self.play(mixture, waves)

    def waves(self, members: np.ndarray, rng: np.random.Generator, seeds: np.ndarray | None = None) -> list[Wave]:
        """With fresh seeds where none are given, or it cannot take them."""
        candidates = rng.integers(SCATTERED_END, size=(len(members), self.rules.n_starts))
        if not self._simulator.takes_any_seeds:
            candidates = candidates[0, 0] + np.arange(len(members))[:, None]
        is_fresh = seeds is None or not self._simulator.takes_any_seeds
        seeds = candidates[:, 0] if seeds is None or is_fresh else seeds
        parts = np.array_split(np.arange(len(members)), -(-len(members) // self._simulator.width))
        noises = np.random.SeedSequence(int(rng.integers(2**63))).spawn(len(parts))
        return [
            Wave(int(rows[0]), seeds[rows], noise, members[rows], candidates[rows] if is_fresh else None)
            for rows, noise in zip(parts, noises, strict=True)
        ]

    def foresees_starts(self, episodes: Episodes) -> bool:
        """Whether a seed gives it the real start, so that starts can be chosen without a real reset."""
        simulator = self._simulator
        episodes = episodes.last(simulator.widest)
        real = episodes.states[episodes.starts, :-N_EXTRA_COLUMNS]
        vary = np.isfinite(real).all() and np.ptp(real, axis=0).any()
        if not (vary and self.surrogate.has_own_starts and simulator.takes_any_seeds):
            return False
        is_near = np.isclose(simulator.begin(episodes.seeds), real, rtol=1e-6, atol=START_MISFIT * real.std(axis=0))
        return bool(is_near.all(axis=1).mean() >= NEAR_STARTS)

    def twin_scores(self, episodes: Episodes, rng: np.random.Generator, stretch: float = 1.0) -> np.ndarray:
        """With the same seeds and draws, and nominal draws after a real episode's end. `stretch` scales the normals."""
        self.surrogate.meet(episodes)
        chains = stretched(Chains.at(episodes, episodes.seeds, rng), stretch, self.problem.identity.layout.n_normals)
        return self.play(Move(chains, 0.0, 0), self.waves(np.arange(len(chains)), rng, chains.seeds)).scores


def stretched(chains: Chains, factors: float | np.ndarray, n_normals: int) -> Chains:
    normals = chains.normals.copy()
    normals[:, :n_normals] *= np.repeat(np.broadcast_to(factors, len(chains)), chains.lengths)[:, None]
    return replace(chains, normals=normals)
