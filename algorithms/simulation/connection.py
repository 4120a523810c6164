"""A model's one way to its simulator: env -> opened env -> problem -> runner."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from algorithms.run.identity import Identity
from algorithms.run.surrogate_names import is_learned
from algorithms.simulation.factory import EnvMaker
from algorithms.simulation.opened_env import OpenedEnv
from algorithms.simulation.opening import open_env
from algorithms.simulation.problem import Problem, most_categories
from algorithms.simulation.runner import Notices, Runner
from algorithms.simulation.simulators.plain import PlainSimulator
from algorithms.simulation.sources import Rules
from algorithms.simulation.sparing import SparingRunner
from algorithms.simulation.starts import SEED_IGNORED, starts_follow_seeds
from rare_gym.common.crashes import exit_as_crash
from rare_gym.envs.batchable import batchable_core

START_CANDIDATES = 64  # where resets are batched; they leave a 64th of the start's variance


class Options(NamedTuple):
    """The user's, as the constructors explain them."""

    nominal: Any
    threshold: float | None
    n_envs: int | None
    n_workers: int
    max_episode_steps: int
    on_error: str
    probe: bool
    start_candidates: int | None
    surrogate: Any
    episode_timeout: float | None


class Connection:
    """Holds the runner of the environment that the model has now, if any."""

    def __init__(self, options: Options) -> None:
        self.runner: Runner | None = None
        self._options = options
        self._notices = Notices()
        self._closed: EnvMaker | None = None  # what makes the environments again

    @contextmanager
    def opening(self, env: Any, identity: Identity | None = None) -> Iterator[Runner]:
        """A runner that is not attached yet, and is closed if the block raises. `identity` is a run's to continue."""
        # Only these can run the n_envs episodes side by side that the model was made with.
        widens = identity is None or isinstance(env, str) or callable(env) or batchable_core(env) is not None
        n_envs, is_costly = self._options.n_envs, self._options.surrogate is not None
        with exit_as_crash():
            opened = open_env(env, n_envs if widens else None, is_costly, self._options.episode_timeout)
        try:
            with exit_as_crash():
                runner = self._runner_for(opened, identity)
            yield runner
        except BaseException:
            opened.close()
            raise

    def _runner_for(self, env: OpenedEnv, identity: Identity | None) -> Runner:
        options = self._options
        problem = Problem(env, options.nominal, options.threshold, most_categories(identity))
        problem.warn_of_clipping()
        bound_errors, timeout = options.on_error == "bound", options.episode_timeout
        rules = Rules(options.max_episode_steps, bound_errors, options.probe, 1, timeout=timeout)
        if options.surrogate is not None:
            logs_plants = is_learned(options.surrogate) and isinstance(env.simulator, PlainSimulator)
            return SparingRunner(problem, rules._replace(logs_plants=logs_plants), options.n_workers, self._notices)
        n_starts = options.start_candidates or (START_CANDIDATES if env.simulator.resets_are_batched else 1)
        if n_starts > 1 and not starts_follow_seeds(env.simulator):
            if options.start_candidates:
                raise ValueError(SEED_IGNORED)
            n_starts = 1
        return Runner(problem, rules._replace(n_starts=n_starts), options.n_workers, self._notices)

    def attach(self, runner: Runner) -> None:
        """The old one is closed, but for environments that the new one has, as through `get_env()`."""
        if (old := self.runner) is not None:
            maker = old.problem.env.maker
            if maker is not None and runner.problem.env.uses_any(maker.open):
                old.problem.env = replace(old.problem.env, maker=None)
            old.close()
        self.runner = runner
        self._closed = None

    def close(self) -> bool:
        """Whether that closed any environments."""
        if self.runner is None:
            return False
        maker = self.runner.problem.env.maker
        if has_open := maker is not None and bool(maker.open):
            self._closed = maker
        self.runner.close()
        return has_open

    def reopened(self, identity: Identity) -> Runner | None:
        """A new runner to attach, if the environments were closed."""
        if self._closed is None:
            return None
        with self.opening(self._closed, identity) as runner:
            return runner
