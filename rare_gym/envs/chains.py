"""Markov chains that rarely fill up before they empty. The score is the highest total reached."""

from abc import abstractmethod

import numpy as np
from gymnasium import spaces

from rare_gym.common.validation import count, fraction, positive
from rare_gym.envs.built_in import BuiltInEnv


class OverflowChain(BuiltInEnv):
    """Starts with one item at the first node. Observation: each node's count, then the highest total so far."""

    def __init__(self, n_nodes: int, n_events: int, target: int) -> None:
        self.target = count("target", target, minimum=2)
        self.observation_space = spaces.Box(0.0, self.target, (n_nodes + 1,), np.float64)
        self.action_space = spaces.Discrete(n_events)
        self.failure_threshold = self.target - 0.5
        self._n_nodes = n_nodes

    @abstractmethod
    def move(self, counts: np.ndarray, events: np.ndarray) -> np.ndarray:
        """The nodes' counts after one event each."""

    def start(self, seeds: np.ndarray) -> np.ndarray:
        states = np.zeros((len(seeds), self._n_nodes + 1))
        states[:, [0, -1]] = 1
        return states

    def advance(self, states: np.ndarray, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        counts = self.move(states[:, :-1], actions)
        total = counts.sum(axis=1)
        highest = np.maximum(states[:, -1], total)
        ended = (total <= 0) | (total >= self.target)
        return np.column_stack([counts, highest]), np.where(ended, highest, 0.0), ended


class GamblersRuin(OverflowChain):
    """A stake of 1 goes down (action 0) or up (action 1) until it is 0 or `target`."""

    def __init__(self, up: float = 0.3, target: int = 20) -> None:
        super().__init__(1, 2, target)
        self.up = fraction("up", up)

    @property
    def exact_probability(self) -> float:
        odds_against = (1 - self.up) / self.up
        return float(1 / (odds_against ** np.arange(self.target)).sum())

    def default_nominal(self) -> list[float]:
        return [1 - self.up, self.up]

    def move(self, counts: np.ndarray, events: np.ndarray) -> np.ndarray:
        return counts + np.where(events == 1, 1, -1)[:, None]


class TandemQueue(OverflowChain):
    """Two queues in a row. The actions are an arrival, a service at the first node and one at the second."""

    def __init__(
        self,
        arrival: float = 0.1,
        first_service: float = 0.45,
        second_service: float = 0.45,
        target: int = 15,
    ) -> None:
        super().__init__(2, 3, target)
        self.arrival = positive("arrival", arrival)
        self.first_service = positive("first_service", first_service)
        self.second_service = positive("second_service", second_service)

    @property
    def exact_probability(self) -> float:
        """Solves h(s) = sum of p(event) h(next s), with h = 1 when full and 0 when empty."""
        inner = [(a, b) for a in range(self.target) for b in range(self.target - a) if a + b]
        index = {state: row for row, state in enumerate(inner)}
        system = np.eye(len(inner))
        overflow = np.zeros(len(inner))
        for event, probability in enumerate(self.default_nominal()):
            for row, (a, b) in enumerate(self.move(np.array(inner), np.full(len(inner), event))):
                if (a, b) in index:
                    system[row, index[a, b]] -= probability
                elif a + b:
                    overflow[row] += probability
        return float(np.linalg.solve(system, overflow)[index[1, 0]])

    def default_nominal(self) -> np.ndarray:
        rates = np.array([self.arrival, self.first_service, self.second_service])
        return rates / rates.sum()

    def move(self, counts: np.ndarray, events: np.ndarray) -> np.ndarray:
        passed_on = (events == 1) & (counts[:, 0] > 0)
        served = (events == 2) & (counts[:, 1] > 0)
        return np.column_stack([counts[:, 0] + (events == 0) - passed_on, counts[:, 1] + passed_on - served])
