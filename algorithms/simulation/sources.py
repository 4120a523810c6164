"""Where episodes come from: one interface, and the source in this process."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gymnasium import spaces

from algorithms.run.episodes import Episodes, Wave
from algorithms.run.fingerprint import Fingerprint
from algorithms.simulation.collector import Collector, FrozenMixture, Listener
from algorithms.simulation.luck import Lucky
from algorithms.simulation.probes import Prober
from algorithms.simulation.problem import Problem
from algorithms.simulation.simulators.base import Simulator
from rare_gym.nominal import Nominal
from rare_gym.wrapping.audit import Audit


class Rules(NamedTuple):
    step_limit: int
    bound_errors: bool
    probe: bool
    n_starts: int  # reset seeds for each episode, among which it may choose
    logs_plants: bool = False
    timeout: float | None = None  # seconds for an episode


class EpisodeSource(ABC):
    """Only `collect` is required. The rest is for a source whose simulator could change or must be closed."""

    listener: Listener | None = None
    has_redrawn = False  # whether episodes were run again that may themselves have killed a worker
    shares_noise = False  # whether its copies of a simulator that ignores its seed all draw the same

    @abstractmethod
    def collect(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        """Whole episodes, in the waves' order. The same waves give the same episodes, from any source."""

    def each(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Iterator[tuple[Wave, Episodes]]:
        """Each wave as soon as it ends, in any order."""
        for wave in waves:
            yield wave, self.collect(mixture, [wave])

    def prepare(self, problem: Problem, fingerprint: Fingerprint | None) -> None:
        """Before `collect`: the problem as it is now, and what its probes gave."""
        return None

    def expect(self, seconds: float) -> None:
        """That an episode may take this long."""
        return None

    def changed(self) -> bool:
        """After `collect`: whether its simulator no longer gives that fingerprint."""
        return False

    def audits(self) -> list[Audit]:
        """What the wrappers of environments of its own have noticed."""
        return []

    def close(self, waits: bool = True) -> None:
        """It may be used again afterwards."""
        return None


class LocalSource(EpisodeSource):
    def __init__(self, problem: Problem, rules: Rules) -> None:
        self._rules = rules
        self.prepare(problem, None)

    def prepare(self, problem: Problem, fingerprint: Fingerprint | None) -> None:
        self._problem = problem
        self._fingerprint = fingerprint

    def collect(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Episodes:
        env = self._problem.env
        nominal = self._problem.nominal
        return played(env.simulator, nominal, env.action_space, self._rules, mixture, waves, self.listener)

    def changed(self) -> bool:
        problem = self._problem
        if self._fingerprint is None:
            return False
        if not problem.identity.has_nominal(problem.nominal.uncached()):
            return True
        prober = prober_for(problem, self._rules)
        return (prober.differs_in_any_slot if problem.env.simulator.n_rebuilt else prober.differs)(self._fingerprint)


def played(
    simulator: Simulator,
    nominal: Nominal,
    action_space: spaces.Space,
    rules: Rules,
    mixture: FrozenMixture,
    waves: Sequence[Wave],
    listener: Listener | None,
) -> Episodes:
    collector = Collector(simulator, nominal, action_space, rules.step_limit, rules.bound_errors)
    if isinstance(mixture, Lucky):
        return mixture.collect(simulator, collector, waves)
    return collector.collect(mixture, waves, listener)


def prober_for(problem: Problem, rules: Rules, simulator: Simulator | None = None) -> Prober:
    return Prober(simulator or problem.env.simulator, problem.nominal, problem.env.action_space, rules.step_limit)
