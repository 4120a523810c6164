"""Notes what the survey's episodes show of a simulator's hidden state."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from rare_gym.serving.generator import Site
from rare_gym.wrapping.hidden_state import Path, Transition, paths_in, read, telling

MAX_COLUMNS = 512  # of an observation, and of a step's draws; with more, a few episodes tell nothing


class _Moment(NamedTuple):
    draws: dict[Any, float]  # of the step that led to it
    observation: np.ndarray  # with the risk last
    numbers: list[float]


class Watch:
    def __init__(self, holders: list[Any]) -> None:
        self._holders = holders
        self._paths: list[Path] | None = None
        self._episodes: list[list[_Moment]] = []
        self._values: list[Any] = []
        self._normals: dict[Site, list[float]] = {}

    def begin_step(self, values: list[Any], normals: dict[Site, list[float]]) -> None:
        """With the other disturbances' values, and the lists that the simulator's own draws will fill."""
        self._values, self._normals = values, normals

    def following(self, observations: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        self._episodes.append(moments := [])
        yield next(observations)  # where the reset waits, this is a stand-in
        for observation in observations:
            if len(observation) <= MAX_COLUMNS:
                self._paths = paths_in(self._holders) if self._paths is None else self._paths
                lists: dict[Any, Any] = dict(enumerate(map(np.ravel, self._values))) | self._normals
                draws = {
                    (key, index): one for key, part in lists.items() for index, one in enumerate(part[:MAX_COLUMNS])
                }
                moments.append(_Moment(draws, observation, read(self._holders, self._paths)))
            yield observation

    def hidden_state(self) -> tuple[Path, ...]:
        """The last episode is left out, since it repeats another."""
        pairs = [pair for moments in self._episodes[:-1] for pair in pairwise(moments)]
        keys = list(dict.fromkeys(key for _, then in pairs for key in then.draws))[:MAX_COLUMNS]
        transitions = [
            Transition(
                np.append(now.observation[:-1], [then.draws.get(key, 0.0) for key in keys]),
                now.numbers,
                then.numbers,
                then.observation,
            )
            for now, then in pairs
        ]
        paths: Any = self._paths
        return tuple(paths[index] for index in telling(transitions))
