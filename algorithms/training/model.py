"""The parts of a model, and the environment that it is given."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from algorithms.analysis.failures import Failure
from algorithms.analysis.replay import Replay, replay
from algorithms.estimation.tuning import Tuning
from algorithms.proposals.policies import TiltedPolicy
from algorithms.proposals.tilt import TiltForm
from algorithms.run.identity import Identity, mixing_error
from algorithms.run.reading import HoldsRun
from algorithms.run.run import Run
from algorithms.simulation import continuity
from algorithms.simulation.problem import Problem
from algorithms.simulation.runner import Notices, Rules, Runner
from algorithms.simulation.sources import open_env
from algorithms.simulation.starts import SEED_IGNORED, starts_follow_seeds
from algorithms.training.arguments import Arguments
from algorithms.training.buffers import RolloutBuffer
from algorithms.training.levels import LevelSchedule
from algorithms.training.threads import one_torch_thread
from rare_gym.envs.batchable import batchable_core
from rare_gym.nominal.parts import Part
from rare_gym.validation import one_of
from rare_gym.wrapping.channel import NO_CHANNEL


class Model(HoldsRun, BaseAlgorithm):
    """Holds the arguments, the run, the proposal and the simulator.

    :param values: the subclass constructor's arguments, by name.
    """

    policy: TiltedPolicy
    algorithm_name: ClassVar[str]  # in saved files, so a user's subclass inherits it
    buffer_class: ClassVar[type[RolloutBuffer]] = RolloutBuffer

    def __init__(self, values: Mapping[str, Any]) -> None:
        if values["_init_setup_model"] and values["env"] is None:
            name = self.algorithm_name
            raise ValueError(f'{name} needs an environment: {name}("MlpPolicy", env), or {name}(env=env).')
        policy = values["policy"]
        if not (isinstance(policy, type) and issubclass(policy, TiltedPolicy)):
            one_of("policy", policy, tuple(self.policy_aliases))
        self.arguments = Arguments.among(values)
        self.settings = self.arguments.settings
        self.preset = self.arguments.preset
        self.n_workers = self.arguments.n_workers
        # SB3's own handling of env rejects infinite action bounds and nested observations.
        super().__init__(
            policy,
            None,
            values.get("learning_rate"),  # type: ignore[arg-type]
            dict(values.get("policy_kwargs") or {}),
            tensorboard_log=values["tensorboard_log"],
            verbose=values["verbose"],
            device=values["device"],
            seed=self.arguments.seed,
        )
        self.n_envs = 1
        self.episodes_started = 0
        self.mean_length = 1.0
        self.nominal: Any = None  # as the user described it
        self._offered_channel = NO_CHANNEL
        self._offered_hold: Part | None = None
        self._runner: Runner | None = None
        self._notices = Notices()
        if values["_init_setup_model"]:
            tuning = Tuning()
            runner = self._open(values["env"], values["n_envs"], tuning)
            self.observation_space = runner.problem.source.observation_space
            self.action_space = runner.problem.source.action_space
            self.run = Run(self.algorithm_name, runner.problem.identity, self.arguments.plain, tuning)
            self._setup_for(runner)
            self._attach(runner)

    def _setup_for(self, runner: Runner) -> None:
        self._offered_channel = runner.problem.channel
        holding = runner.problem.holding
        self._offered_hold = None if holding is None else holding.part
        self._setup_model()

    def _setup_model(self) -> None:
        settings = self.settings
        n_normals = self.identity.layout.n_normals
        self.rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(1,)))
        form = settings.tilt_form(self.identity.layout, self.run.tuning, self._offered_channel, self._offered_hold)
        self._setup_policy(form)
        self.schedule = LevelSchedule(
            self.identity.threshold, settings.n_proposals, settings.elite_fraction, n_normals, self.run.tuning
        )

    def _setup_policy(self, form: TiltForm) -> None:
        settings = self.settings
        layout = form.layout
        tuning = self.run.tuning
        policy_class: Any = self._policy_class()
        self.policy = policy_class(
            self.observation_space,
            self.action_space,
            None,
            form,
            settings.n_proposals,
            settings.standardize,
            int(self.rng.integers(2**63)),
            **self.policy_kwargs,
        ).to(self.device)
        self.rollout_buffer = self.buffer_class(
            settings.buffer_size, settings.replay_episodes, layout, self.policy.standardizer, tuning, self.device
        )

    def describe(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""
        return dict(self.arguments.plain)

    def _policy_class(self) -> type:
        return self.policy_class

    def _count_recorded(self) -> None:
        self.num_timesteps = self.record.n_steps
        self._episode_num = self.record.n_episodes

    @property
    def problem(self) -> Problem | None:
        return None if self._runner is None else self._runner.problem

    @cached_property
    def env(self) -> Any:  # type: ignore[override]
        """What `get_env()` and callbacks see. It is made when first asked for, since no run needs it."""
        return None if self.problem is None else self.problem.source.view

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Go on in another copy of the same problem. Every episode starts with a reset, whatever `force_reset` is."""
        # Only these can run the n_envs episodes side by side that the model was made with.
        widens = isinstance(env, str) or callable(env) or batchable_core(env) is not None
        n_envs = self.arguments.n_envs if widens else None
        runner = self._open(env, n_envs, self.run.tuning)
        runner.problem.source.require_spaces(self.observation_space, self.action_space)
        with one_torch_thread():
            self._adopt(runner, continues=True)
            if self.record.batches and self.identity.fingerprint is None and not self.n_workers:
                runner.prepare()
                continuity.take_fingerprint(self.run, runner)
        now = runner.problem.identity
        self.run.identity = replace(self.identity, recipe=now.recipe, labels=now.labels)
        self._attach(runner)

    def replay(self, failure: Failure | None = None, env: gym.Env | None = None) -> Replay:
        """Run a failure again (by default the likeliest) in a plain environment (by default the model's own)."""
        if failure is None:
            if not (likeliest := self.failures(1)):
                raise ValueError("The run recorded no failure, so there is nothing to replay.")
            failure = likeliest[0]
        env = self._require_runner().problem.source.plain_env if env is None else env
        if not isinstance(env, gym.Env):
            raise ValueError("A replay needs one plain gymnasium.Env. Pass it as env=.")
        return replay(failure, env)

    def close(self) -> None:
        """Release any Ray workers. They start again when needed."""
        if self._runner is not None:
            self._runner.close()

    def _open(self, env: Any, n_envs: int | None, tuning: Tuning) -> Runner:
        problem = Problem(open_env(env, n_envs, tuning), self.arguments.nominal, self.arguments.threshold)
        problem.warn_of_clipping()
        settings = self.settings
        by_default = tuning.start_candidates if problem.source.simulator.resets_are_batched else 1
        n_starts = settings.start_candidates or by_default
        if n_starts > 1 and not starts_follow_seeds(problem.source.simulator):
            if settings.start_candidates:
                raise ValueError(SEED_IGNORED)
            n_starts = 1
        rules = Rules(settings.max_episode_steps, settings.on_error == "bound", settings.probe, n_starts)
        return Runner(problem, rules, self.n_workers, self._notices)

    def _attach(self, runner: Runner) -> None:
        if runner is not self._runner:
            self.close()
            self._runner = runner
            self.n_envs = runner.problem.source.n_envs
            vars(self).pop("env", None)
        self.nominal = runner.problem.description
        self.policy.nominal = runner.problem.nominal

    def _adopt(self, runner: Runner, continues: bool) -> None:
        """Start afresh if the problem is another than before, unless that would mix it into the record."""
        if difference := continuity.difference(self.run, runner):
            if continues and self.record.batches:
                raise mixing_error(difference)
            runner.fingerprint = None
            self._start_run(runner.problem.identity)
            self._setup_for(runner)

    def _start_run(self, identity: Identity) -> None:
        self.run = Run(self.algorithm_name, identity, self.arguments.plain, self.run.tuning)

    def _prepare(self, runner: Runner, continues: bool) -> None:
        runner.problem = runner.problem.as_it_is_now()
        self._adopt(runner, continues)
        self._attach(runner)
        runner.prepare()  # which may refuse, and must not cost the last run
        if not continues and self.record.batches:
            self._start_run(self.identity)
        continuity.take_fingerprint(self.run, runner)

    def _require_runner(self) -> Runner:
        if self._runner is None:
            raise ValueError("The model has no environment to simulate. Pass env= to load(), or call set_env().")
        return self._runner
