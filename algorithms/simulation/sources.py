"""Where episodes come from: one interface, and the source in this process."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from algorithms.run.episodes import Episodes, Wave
from algorithms.run.fingerprint import Fingerprint
from algorithms.simulation.collector import Collector, FrozenMixture, Listener
from algorithms.simulation.probes import Prober
from algorithms.simulation.problem import Problem
from algorithms.simulation.simulators.base import Simulator
from rare_gym.wrapping.audit import Audit


class Rules(NamedTuple):
    step_limit: int
    bound_errors: bool
    probe: bool
    n_starts: int  # reset seeds for each episode, among which it may choose
    logs_plants: bool = False


class EpisodeSource(ABC):
    """Only `collect` is required. The rest is for a source whose simulator could change or must be closed."""

    listener: Listener | None = None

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

    def changed(self) -> bool:
        """After `collect`: whether its simulator no longer gives that fingerprint."""
        return False

    def audits(self) -> list[Audit]:
        """What the wrappers of environments of its own have noticed."""
        return []

    def close(self, gently: bool = True) -> None:
        """It may be used again afterwards. `gently` waits for its environments to close."""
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
        rules = self._rules
        collector = Collector(
            env.simulator, self._problem.nominal, env.action_space, rules.step_limit, rules.bound_errors
        )
        return collector.collect(mixture, waves, self.listener)

    def changed(self) -> bool:
        problem = self._problem
        if self._fingerprint is None:
            return False
        if not problem.identity.has_nominal(problem.nominal.uncached()):
            return True
        prober = prober_for(problem, self._rules)
        return (prober.differs_in_any_slot if problem.env.simulator.n_rebuilt else prober.differs)(self._fingerprint)


def prober_for(problem: Problem, rules: Rules, simulator: Simulator | None = None) -> Prober:
    return Prober(simulator or problem.env.simulator, problem.nominal, problem.env.action_space, rules.step_limit)
