"""What runs in a worker's process."""

import uuid
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import torch as th

from algorithms.run.episodes import Episodes, Wave
from algorithms.run.fingerprint import Fingerprint
from algorithms.simulation.collector import Listener
from algorithms.simulation.guard.process import Nursery
from algorithms.simulation.opening import open_env
from algorithms.simulation.probes import Prober
from algorithms.simulation.sending import Raised, UserModules
from algorithms.simulation.simulators.base import Simulator, Step
from algorithms.simulation.simulators.guarded import Form, Guard
from algorithms.simulation.simulators.plain import PlainSimulator
from algorithms.simulation.sources import Rules, played
from rare_gym.common.crashes import CRASHES, as_crash
from rare_gym.common.extras import require
from rare_gym.nominal import Nominal
from rare_gym.wrapping.audit import Audit

OTHER_PROBLEM = (
    "A worker has another simulator or controller than this process: the same seeds and disturbances gave different "
    "episodes there. A worker imports your modules and reads your files anew, and sees nothing that this process has "
    "changed in them. Set everything inside the function that makes the environment, or leave n_workers out."
)


class Setup(NamedTuple):
    nominal: Nominal
    action_space: Any
    form: Form
    rules: Rules
    fingerprint: Fingerprint | None
    is_audited: bool


class _Cancelled(Exception):
    pass


class Worker:
    """Keeps its environments from batch to batch.

    Its constructor does nothing that a user's exception could stop, since that would look like a death.
    """

    def __init__(self, modules: UserModules, env: bytes, setup: bytes) -> None:
        self._modules, self._env, self._pickled_setup = modules, env, setup
        self._owner: Any = None  # of the environments
        self._is_guarded = self._is_checked = False
        self._name = uuid.uuid4().hex
        modules.install()
        th.set_num_threads(1)

    def call(self, is_guarded: bool, method: str, *arguments: Any) -> Any:
        """An exception is returned, since Ray would take one that it cannot pickle for a fault of its own."""
        try:
            if self._owner is None or is_guarded != self._is_guarded:
                self._open(is_guarded)
            return getattr(self, method)(*arguments)
        except CRASHES as error:
            return Raised.of(as_crash(error))

    def _open(self, is_guarded: bool) -> None:
        self.close()
        self._setup: Setup = cloudpickle.loads(self._pickled_setup)
        form, rules = self._setup.form, self._setup.rules
        if is_guarded:
            self._owner = Guard(Nursery(self._env, self._modules), rules.timeout)
            self._simulator: Simulator = form.guarded(self._owner)
            self._owner.envs[0].process.start()
        else:
            self._owner = open_env(cloudpickle.loads(self._env), form.width if form.kind is PlainSimulator else None)
            self._simulator = self._owner.simulator
        self._simulator.logs_plants = rules.logs_plants
        self._is_guarded, self._is_checked = is_guarded, False

    def ping(self) -> None:
        return None

    def differs(self) -> bool:
        fingerprint = self._setup.fingerprint
        self._is_checked = fingerprint is None or not self._prober().differs(fingerprint)
        return not self._is_checked

    def noise(self) -> np.ndarray | None:
        fingerprint = self._setup.fingerprint
        return None if fingerprint is None else self._prober().noise(fingerprint)

    def _prober(self) -> Prober:
        nominal, space, _, rules, *_ = self._setup
        return Prober(self._simulator, nominal, space, rules.step_limit)

    def collect(self, mixture: bytes, waves: Sequence[Wave]) -> tuple[Episodes, str, list[Audit]]:
        """The episodes, its own name, and what its wrappers have noticed."""
        if not self._is_checked and self.differs():  # it has replaced one that died
            raise ValueError(OTHER_PROBLEM)
        nominal, space, _, rules, *_ = self._setup
        episodes = played(self._simulator, nominal, space, rules, _opened(mixture), waves, _stopping_if_cancelled())
        return episodes, self._name, self._owner.audits() if self._setup.is_audited else []

    def begin(self, seed: int) -> np.ndarray:
        return self._simulator.begin(np.array([seed]))

    def step(self, actions: np.ndarray) -> Step:
        observations, rewards, ended = self._simulator.step(np.zeros(1, dtype=int), actions.copy())
        if np.isnan(rewards[0]):
            self._simulator.distrust(0)
        return observations, rewards, ended

    def close(self) -> None:
        owner, self._owner = self._owner, None
        if owner is not None:
            owner.close()


_opened: Callable[[bytes], Any] = lru_cache(maxsize=1)(cloudpickle.loads)


def _stopping_if_cancelled() -> Listener:
    """So that it is free to close its environments. An older Ray cannot tell."""
    is_cancelled = getattr(require("ray", "ray").get_runtime_context(), "is_canceled", bool)

    def listen(n_steps: int, n_episodes: int) -> None:
        if is_cancelled():
            raise _Cancelled

    return listen
