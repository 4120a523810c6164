"""Gives a real problem's episodes, from its source, once probes have shown that the simulator can be trusted."""

import time
import warnings
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from numbers import Integral

import numpy as np

from algorithms.estimation.doubts import REDRAWN, SAME_NOISE, Doubt
from algorithms.run.episodes import STEP_COLUMN, Episodes, RealEpisodes, Wave
from algorithms.run.fingerprint import Fingerprint
from algorithms.simulation.collector import FrozenMixture, Listener, with_starts
from algorithms.simulation.noise_mark import NoiseMark
from algorithms.simulation.probes import MIN_PROBES, Prober, is_one_stream
from algorithms.simulation.problem import Problem
from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.simulators.batched import BatchedSimulator
from algorithms.simulation.simulators.plain import PlainSimulator
from algorithms.simulation.simulators.time_sharing import fits
from algorithms.simulation.sources import EpisodeSource, LocalSource, Rules, prober_for
from algorithms.simulation.ties import settle_ties
from algorithms.simulation.workers.source import RaySource
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.generators import global_generators_kept
from rare_gym.envs.batchable import ROWS_MIX
from rare_gym.wrapping.audit import findings_of, topic_of

UNCHECKED = (
    "The same seed and disturbances gave different episodes: the simulator ignores its seed, has noise of its own, or "
    "remembers earlier episodes. So it could not be checked that it stays the same problem, or that its copies leave "
    "each other alone. Noise is harmless, but reset() must clear any memory. "
)
NARROWED = "Going on with one environment, which is slower; pass n_envs=32 if they are independent."
STILL_SEVERAL = "If copies share anything, use n_envs=1."
DISTURBED = (
    "The environments disturb each other: an episode comes out otherwise when others run beside it. They share a "
    "simulator, state on a class, a global generator or a controller's memory. "
)
UNLIKE = "The environments are not one problem: the same seed and disturbances give different episodes in two of them. "
GOING_ON = "Going on with one environment, as with n_envs=1."
USE_ONE = "Give env as a function that makes one environment, with n_envs=1."
NAN_OBSERVATION = (
    "An observation holds NaN, and is taken as a missing reading. If it means that the simulation diverged, make the "
    "score NaN or a failure there, or the episode may count as safe."
)
FIRST_UNDECIDED = (
    "An episode is undecided and counts as a failure, as will any other like it (reset seed {seed}): {error}. "
    'failures(kind="undecided") lists them for replay.'
)
TIME_SHARED = (
    "The run owes episodes that ran {0} side by side. With fewer environments, each is replayed up to every step, "
    "which takes far more steps. To avoid that, give env as a function, with n_envs={0}, for this one batch."
)


class Notices:
    """Warns once of each topic, however many environments a model is given."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def say(self, topic: str, text: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            warnings.warn(text, stacklevel=2)


class Runner:
    def __init__(self, problem: Problem, rules: Rules, n_workers: int, notices: Notices) -> None:
        if rules.bound_errors and not problem.env.simulator.survives_errors:
            raise ValueError(
                'on_error="bound" needs environments that can fail one at a time, and an error would end this vector '
                "environment as a whole. Give env as an id or a function, with n_workers= for several processes."
            )
        self.problem = problem
        self.rules = rules
        self._notices = notices
        self.fingerprint: Fingerprint | None = None  # of the simulator as it is now
        self.noise_mark = NoiseMark(rules.probe and not n_workers)  # workers have generators of their own
        self._surveyed = False
        self._exact = False
        self._has_crashed = False
        self._source: EpisodeSource = RaySource(problem, rules, n_workers) if n_workers else LocalSource(problem, rules)
        weakref.finalize(self, self._source.close, waits=False).atexit = False

    @property
    def _simulator(self) -> Simulator:
        return self.problem.env.simulator

    def _prober(self, simulator: Simulator | None = None) -> Prober:
        return prober_for(self.problem, self.rules, simulator)

    @exit_as_crash()
    def differs(self, fingerprint: Fingerprint | None) -> bool:
        """Whether the simulator is another than the one that gave this fingerprint. False where nothing tells."""
        known = fingerprint or self.fingerprint  # its own, to keep the workers that were checked against it
        with self._timed():
            different = known is not None and self._contradicts(known)
        self.fingerprint = None if different else known
        return different and fingerprint is not None

    def _contradicts(self, fingerprint: Fingerprint) -> bool:
        if not self.rules.probe:
            return False
        prober = self._prober()
        self.noise_mark.from_play(fingerprint, prober.play)
        return prober.differs(fingerprint)

    @contextmanager
    def _timed(self) -> Iterator[None]:
        """Probes in this process tell how long to wait for a worker."""
        began = time.monotonic()
        yield
        if self.rules.probe:
            self._source.expect(time.monotonic() - began)

    @exit_as_crash()
    def prepare(self) -> None:
        """Before episodes are collected."""
        if self.rules.probe and not (self._surveyed and self.fingerprint):
            with self._timed():
                found = self._survey()
            self.fingerprint = self.fingerprint or (found if len(found.probes) else None)
        self._source.prepare(self.problem, self.fingerprint if self.rules.probe else None)

    def listen(self, listener: Listener | None) -> None:
        self._source.listener = listener

    def usual_length(self) -> float:
        """The steps of the longest probe; without one, the horizon; without that, 1."""
        if self.fingerprint is not None and len(self.fingerprint.probes):
            return float(self.fingerprint.plays[0, self.fingerprint.probes, -1, STEP_COLUMN].max())
        horizon = self.problem.env.wrappers.attribute("horizon")
        return float(horizon) if isinstance(horizon, Integral) and int(horizon) > 0 else 1.0

    @property
    def is_slow(self) -> bool:
        """Whether the probes ran out of time at once."""
        return self.fingerprint is not None and self.fingerprint.plays.shape[1] <= MIN_PROBES

    @property
    def replays_exactly(self) -> bool:
        """Whether any episode of this simulator, however it was run, can be had again from its seed and actions."""
        return self._exact and self._simulator.steps_one_by_one

    def _survey(self) -> Fingerprint:
        simulator = self._simulator
        fingerprint, slots = self._prober().survey()
        self.noise_mark.from_survey(fingerprint)
        if len(slots):
            self._separate(fingerprint, slots)
        if not fingerprint.repeatable:
            advice = STILL_SEVERAL if simulator.width > 1 else ""
            if isinstance(simulator, PlainSimulator) and simulator.width > 1 and not simulator.width_chosen:
                # One environment after another is the plain loop itself, whatever the copies may share.
                simulator.narrow()
                advice = NARROWED
            if len(fingerprint.probes):
                self._notices.say("unchecked", (UNCHECKED + advice).strip())
        self._surveyed = True
        self._exact = fingerprint.repeatable and not len(slots)
        return fingerprint

    def _separate(self, fingerprint: Fingerprint, slots: np.ndarray) -> None:
        simulator = self._simulator
        if isinstance(simulator, BatchedSimulator):
            raise ValueError(f"{ROWS_MIX} Or pass n_envs=1, which runs one episode at a time.")
        if not isinstance(simulator, PlainSimulator):
            raise ValueError(f"{DISTURBED}Or they are not all the same problem. {USE_ONE}")
        unlike = self._prober(simulator.alone(int(slots[-1]))).differs(fingerprint)
        if unlike and not simulator.has_factory:
            raise ValueError(UNLIKE + USE_ONE)
        simulator.narrow()
        self._notices.say("separated", (UNLIKE if unlike else DISTURBED) + GOING_ON)

    @exit_as_crash()
    def changed(self) -> bool:
        """After episodes were collected: whether the simulator or a nominal function has become another."""
        return self.rules.probe and self.fingerprint is not None and self._source.changed()

    def end(self) -> None:
        """Of a call. Before the next, the user may change anything."""

    def collect(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> RealEpisodes:
        """Starts that are foreseen are chosen here, so that workers can still share a wave."""
        if (choice := mixture.start_choice(waves[0].members)) is None or choice[0].foresee is None:
            return RealEpisodes(self.play(mixture, waves))
        waves, log_ratios = zip(*(with_starts(self._simulator, mixture, wave) for wave in waves), strict=True)
        return RealEpisodes(replace(self.play(mixture, waves), start_log_ratios=np.concatenate(log_ratios)))

    @exit_as_crash()
    @global_generators_kept()
    def explore(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        """For a mixture that `may_crash`. As with probes, nothing is said of what its episodes show."""
        return settle_ties(self._source.collect(mixture, waves), self.problem.identity.threshold)

    @exit_as_crash()
    def play(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        """Episodes that need not be independent, and so cannot count."""
        if not all(fits(self._simulator, wave.seeds) for wave in waves):
            self._notices.say("time shared", TIME_SHARED.format(len(waves[0].seeds)))
        return self._received(self._source.collect(mixture, waves))

    def _received(self, episodes: Episodes) -> Episodes:
        problem = self.problem
        episodes = settle_ties(episodes, problem.identity.threshold)
        if problem.holding is not None:
            episodes = problem.holding.settled(episodes)
        if (undecided := episodes.undecided).any() and self.rules.bound_errors:
            first, self._has_crashed = undecided.argmax(), True
            self._notices.say(
                "undecided", FIRST_UNDECIDED.format(seed=episodes.seeds[first], error=episodes.errors[first])
            )
        elif np.isnan(episodes.final_observations).any() or np.isnan(episodes.states).any():
            self._notices.say("nan", NAN_OBSERVATION)
        return episodes

    def say(self, text: str) -> None:
        self._notices.say(text, text)

    @property
    def ignores_seeds(self) -> bool:
        return self.fingerprint is not None and not self.fingerprint.repeatable

    def doubts(self) -> list[Doubt]:
        is_unsure = self._source.has_redrawn and (self.fingerprint is None or self.ignores_seeds)
        has_copies = self.ignores_seeds and (self._has_crashed or self._simulator.width > 1)
        is_dependent = self._source.shares_noise or (has_copies and self._restarts_noise)
        return [REDRAWN] * is_unsure + [SAME_NOISE] * is_dependent

    @cached_property
    def _restarts_noise(self) -> bool:
        simulator, fingerprint = self._simulator, self.fingerprint
        if not (self.rules.probe and fingerprint and isinstance(simulator, PlainSimulator) and simulator.has_factory):
            return False
        with exit_as_crash():
            return is_one_stream(*(self._prober().noise(fingerprint, anew=True) for _ in range(2)))

    def findings(self) -> list[str]:
        """Signs that the problem is not the one that was meant, each with a warning at its first sight."""
        if not self.problem.env.is_audited:
            return []
        audits = self.problem.env.audits() + self._source.audits()
        found = findings_of(audits, self.problem.identity.threshold)
        for finding in found:
            self._notices.say(topic_of(finding), finding)
        return found

    def close(self) -> None:
        self._source.close()
        self.problem.env.close()
