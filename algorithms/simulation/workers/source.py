"""The workers as a source of episodes, once probes have shown that they hold our problem."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import gymnasium as gym
import numpy as np

from algorithms.run.episodes import Episodes, Wave
from algorithms.run.fingerprint import Fingerprint
from algorithms.simulation import status
from algorithms.simulation.collector import FrozenMixture
from algorithms.simulation.probes import N_PROBES, is_one_stream
from algorithms.simulation.problem import Problem
from algorithms.simulation.sending import SENDING_ADVICE, UserModules, pickled
from algorithms.simulation.simulators.base import Simulator, Step
from algorithms.simulation.simulators.guarded import Form
from algorithms.simulation.sources import EpisodeSource, Rules, prober_for
from algorithms.simulation.workers.pool import MAX_ATTEMPTS, Job, Pool, WorkerLost
from algorithms.simulation.workers.shares import Shares
from algorithms.simulation.workers.worker import OTHER_PROBLEM, Setup
from rare_gym.common.extras import require
from rare_gym.wrapping.audit import Audit

DISTURBED = (
    "The workers' environments disturb each other, as clients of one simulator server do. Give each its own, or run "
    "with n_envs=1 and without n_workers."
)


class _AcrossWorkers(Simulator):
    """One episode on each worker, in lockstep, so that a simulator that they share is sure to be contended."""

    steps_one_by_one = survives_errors = True

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.width = pool.n_workers
        self.errors = {}

    def begin(self, seeds: np.ndarray) -> np.ndarray:
        jobs = [Job("begin", (seed,), worker=worker) for worker, seed in enumerate(seeds.tolist())]
        return np.concatenate(self._pool.ask_once(jobs))

    def step(self, slots: np.ndarray, actions: np.ndarray) -> Step:
        jobs = [Job("step", (actions[[row]],), worker=slot) for row, slot in enumerate(slots.tolist())]
        observations, rewards, ended = map(np.concatenate, zip(*self._pool.ask_once(jobs), strict=True))
        return observations, rewards, ended


class RaySource(EpisodeSource):
    """Hands waves, or shares of them, to whichever worker is free. Who runs an episode never changes it."""

    def __init__(self, problem: Problem, rules: Rules, n_workers: int) -> None:
        require("ray", "ray")
        if problem.env.portable is None:
            raise ValueError(
                f"Workers make their own environments, and this one cannot be copied to them. {SENDING_ADVICE}"
            )
        self._env = pickled(problem.env.portable)  # now, while a function made in a loop is still this problem's
        pickled(problem.nominal)
        self._rules = rules
        self._pool = Pool(n_workers, rules.timeout)
        self._shares = Shares(n_workers)
        self._sent: Problem | None = None
        self._fingerprint: Fingerprint | None = None
        self._audits: dict[str, list[Audit]] = {}  # by worker

    @property
    def has_redrawn(self) -> bool:  # type: ignore[override]
        return self._pool.has_redrawn

    def expect(self, seconds: float) -> None:
        self._pool.slowest = max(self._pool.slowest, seconds)

    def prepare(self, problem: Problem, fingerprint: Fingerprint | None) -> None:
        """Give the workers the problem as it is now, and compare each one's probes with `fingerprint`."""
        env, pool = problem.env, self._pool
        self._simulator = simulator = env.simulator
        guarded = simulator.guard and simulator.guard.problem
        anew = (
            self._sent is None
            or fingerprint is not self._fingerprint
            or self._sent.identity.difference(problem.identity, problem.nominal)
            or (guarded and guarded != self._env)
        )
        if anew:
            self.close()
            self._env = guarded or (pickled(env.portable) if isinstance(env.portable, gym.Env) else self._env)
            form = Form.of(simulator, env.observation_space)
            setup = Setup(problem.nominal, env.action_space, form, self._rules, fingerprint, env.is_audited)
            pool.arguments = UserModules(), self._env, pickled(setup)
            self._sent, self._fingerprint = problem, fingerprint
        if fingerprint is None:
            return
        if self._differs():
            self.close()
            raise ValueError(OTHER_PROBLEM)
        if not anew or pool.n_workers == 1:
            return
        if not fingerprint.repeatable:
            with status.running(""), pool.working():
                self.shares_noise = is_one_stream(*pool.ask("noise", range(2), N_PROBES))
        if simulator.steps_one_by_one and self._disturb_each_other(problem, fingerprint):
            self.close()
            raise ValueError(DISTURBED)

    def _disturb_each_other(self, problem: Problem, fingerprint: Fingerprint) -> bool:
        pool = self._pool
        check = partial(prober_for(problem, self._rules, _AcrossWorkers(pool)).differs_in_any_slot, fingerprint)
        with pool.working():
            for _ in range(MAX_ATTEMPTS - 1):
                with suppress(WorkerLost):
                    return check()
            return check()

    def _differs(self) -> bool:
        """A worker that differs is asked again while the others rest, in case they disturbed it."""
        pool = self._pool
        with status.running(""), pool.working():
            suspects = np.flatnonzero(pool.ask("differs", range(pool.n_workers), N_PROBES)).tolist()
            return any(pool.ask("differs", [worker], N_PROBES)[0] for worker in suspects)

    def changed(self) -> bool:
        """Probes that once ended, and now cannot be had, are a change too."""
        try:
            return self._differs()
        except WorkerLost:
            return True

    def audits(self) -> list[Audit]:
        """Those that came with the episodes."""
        return [audit for found in self._audits.values() for audit in found]

    def collect(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        done = sorted(self._run(mixture, self._shares.cut(waves, partial(self._may_cut, mixture))), key=_first_episode)
        return type(done[0][1]).join([episodes for _, episodes in done])

    def _may_cut(self, mixture: FrozenMixture, wave: Wave) -> bool:
        chooses_starts = wave.candidates is not None and mixture.start_choice(wave.members) is not None
        simulator = self._simulator
        return wave.is_separable and simulator.steps_one_by_one and simulator.seeds_each_slot and not chooses_starts

    def each(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Iterator[tuple[Wave, Episodes]]:
        for (wave,), episodes in self._run(mixture, ([wave] for wave in waves)):
            yield wave, episodes

    def _run(self, mixture: FrozenMixture, shares: Iterable[list[Wave]]) -> Iterator[tuple[list[Wave], Episodes]]:
        with status.running(""), self._pool.working() as ray:
            sent = ray.put(pickled(mixture))
            for job, (episodes, worker, audits) in self._pool.run(_job(sent, waves) for waves in shares):
                self._audits[worker] = audits
                self._shares.step_seconds = job.seconds / episodes.n_steps
                if self.listener is not None:
                    self.listener(episodes.n_steps, len(episodes))
                yield job.arguments[1], episodes

    def close(self, waits: bool = True) -> None:
        self._sent = None
        self._audits = {}
        self._pool.close(waits)


def _job(mixture: object, waves: list[Wave]) -> Job:
    n_episodes = sum(len(wave.seeds) for wave in waves)
    return Job(
        "collect", (mixture, waves), n_episodes, status.in_words(waves[0].first_episode, n_episodes, waves[0].seeds[0])
    )


def _first_episode(done: tuple[list[Wave], Episodes]) -> int:
    return done[0][0].first_episode
