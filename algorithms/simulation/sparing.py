"""A runner for a simulator whose every episode is paid for: six probes a run, and each episode handed on as it ends."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from algorithms.run.episodes import Episodes, Wave
from algorithms.run.fingerprint import Fingerprint, outcomes_of
from algorithms.simulation.collector import FrozenMixture
from algorithms.simulation.probes import FIRST_SEED, MIN_PROBES, FixedDraws
from algorithms.simulation.problem import Problem
from algorithms.simulation.runner import DISTURBED, UNCHECKED, USE_ONE, Notices, Runner
from algorithms.simulation.sources import LocalSource, Rules
from algorithms.simulation.workers import source, worker
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.generators import global_generators_kept

PROBES = np.arange(MIN_PROBES)


class _Probes(FixedDraws):
    may_crash = True


class SparingRunner(Runner):
    """To all else it is a runner without probes, so that no other check spends an episode."""

    def __init__(self, problem: Problem, rules: Rules, n_workers: int, notices: Notices) -> None:
        super().__init__(problem, rules._replace(probe=False), n_workers, notices)
        self._simulator.logs_plants = rules.logs_plants
        self._probes = rules.probe
        self._has_workers = n_workers > 0
        self._is_fresh = False  # whether the probes have been played since anything else was
        self._has_changed = False
        self._unbilled = np.array(problem.env.wrappers.attribute("survey_cost") or (0, 0))

    def bill(self) -> tuple[int, int]:
        """The episodes and steps of the probes since the last call."""
        n_episodes, n_steps = self._unbilled.tolist()
        self._unbilled[:] = 0
        return n_episodes, n_steps

    @property
    def n_unbilled(self) -> int:
        return int(self._unbilled[0])

    @property
    def n_closing(self) -> int:
        """The episodes that `changed` takes."""
        return len(PROBES) * (self.fingerprint is not None and self._can_tell(self.fingerprint))

    def _can_tell(self, fingerprint: Fingerprint) -> bool:
        return self._probes and fingerprint.repeatable

    @exit_as_crash()
    @global_generators_kept()
    def _outcomes(self, as_a_batch: bool) -> np.ndarray:
        """One by one in this process, or else as a batch would run."""
        parts = np.array_split(PROBES, -(-len(PROBES) // self._simulator.width) if as_a_batch else len(PROBES))
        waves = [Wave(int(part[0]), FIRST_SEED + part, np.random.SeedSequence(0), part) for part in parts]
        mixture = _Probes(0.0)
        began = time.monotonic()
        episodes = (self._source if as_a_batch else LocalSource(self.problem, self.rules)).collect(mixture, waves)
        self._source.expect(time.monotonic() - began)
        self._unbilled += len(episodes), episodes.n_steps
        return outcomes_of(episodes)

    def _misses(self, fingerprint: Fingerprint, as_a_batch: bool) -> bool:
        self._is_fresh = True
        return not fingerprint.agrees(fingerprint.probes, self._outcomes(as_a_batch)[fingerprint.probes])

    def _contradicts(self, fingerprint: Fingerprint) -> bool:
        was_fresh, self._is_fresh = self._is_fresh and fingerprint is self.fingerprint, False
        self._has_changed = False
        # A model that was loaded just now has had them played.
        return self._can_tell(fingerprint) and not was_fresh and self._misses(fingerprint, as_a_batch=False)

    def prepare(self) -> None:
        if self._probes and self.fingerprint is None:  # any workers may hold another problem
            self._source.close()
        self._source.prepare(self.problem, None)
        if not self._probes or self.fingerprint is not None:
            return
        first = self._outcomes(as_a_batch=False)
        fingerprint = Fingerprint(np.array([first, self._outcomes(as_a_batch=True)]))
        if not fingerprint.repeatable and len(fingerprint.probes):
            is_alone = self._simulator.width == 1 and not self._has_workers
            if not is_alone and Fingerprint(np.array([first, self._outcomes(as_a_batch=False)])).repeatable:
                both = f"{worker.OTHER_PROBLEM} Or else: {source.DISTURBED}"
                raise ValueError(both if self._has_workers else DISTURBED + USE_ONE)
            self._notices.say("unchecked", UNCHECKED.strip())
        self.fingerprint, self._has_changed = fingerprint, False

    def changed(self) -> bool:
        if self.fingerprint is not None and self.n_closing and not self._is_fresh:
            problem = self.problem
            self._has_changed = self._misses(self.fingerprint, as_a_batch=True)
            self._has_changed |= not problem.identity.has_nominal(problem.nominal.uncached())
        return self._has_changed

    def end(self) -> None:
        self._is_fresh = False

    def play(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        self._is_fresh = False
        return super().play(mixture, waves)

    def each(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Iterator[tuple[Wave, Episodes]]:
        """Each wave as soon as it ends, in any order."""
        self._is_fresh = False
        with exit_as_crash():
            for wave, episodes in self._source.each(mixture, waves):
                yield wave, self._received(episodes)
