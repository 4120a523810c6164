"""The parts of a model, and the environment that it is given."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm

from algorithms.analysis.failures import Failure
from algorithms.analysis.replay import Replay, replay
from algorithms.estimation.estimator import hold_losses, inherit
from algorithms.estimation.record import Record
from algorithms.estimation.tuning import Tuning
from algorithms.proposals.policies import TiltedPolicy
from algorithms.proposals.tilt.density import TiltForm
from algorithms.run.identity import Identity, mixing_error
from algorithms.run.reading import HoldsRun
from algorithms.run.run import Run
from algorithms.sb3.arguments import Arguments
from algorithms.sb3.threads import one_torch_thread
from algorithms.simulation import continuity
from algorithms.simulation.opening import EnvSource, open_env
from algorithms.simulation.problem import Problem
from algorithms.simulation.runner import Notices, Rules, Runner
from algorithms.simulation.seeds import ResetSeeds
from algorithms.simulation.starts import SEED_IGNORED, starts_follow_seeds
from algorithms.training.buffers import RolloutBuffer
from algorithms.training.levels import LevelSchedule
from algorithms.training.orders import RUN, Order
from algorithms.training.settings import Settings
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.validation import one_of
from rare_gym.envs.batchable import batchable_core
from rare_gym.nominal.families import MAX_CATEGORIES
from rare_gym.nominal.parts import Part
from rare_gym.wrapping.channel import NO_CHANNEL, ControlChannel

START_CANDIDATES = 64  # where resets are batched; they leave a 64th of the start's variance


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
        self.reset_seeds = ResetSeeds()
        self._owed: dict[str, Order] = {}  # by who owes it
        self.mean_length = 1.0
        self.nominal: Any = None  # as the user described it
        self._offered_channel = NO_CHANNEL
        self._offered_hold: Part | None = None
        self._runner: Runner | None = None
        self._reopen: Callable[[], Runner] | None = None  # once the environments are closed
        self._notices = Notices()
        if values["_init_setup_model"]:
            runner = self._open(values["env"], values["n_envs"])
            self.observation_space = runner.problem.source.observation_space
            self.action_space = runner.problem.source.action_space
            self.run = Run(self.algorithm_name, runner.problem.identity, self.arguments.plain, Tuning())
            with _closed_on_error(runner.problem.source):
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
        form = settings.tilt_form(self.identity.layout, self._offered_channel, self._offered_hold)
        self._setup_policy(form)
        self.schedule = LevelSchedule(self.identity.threshold, settings.n_proposals, settings.elite_fraction, n_normals)

    def _setup_policy(self, form: TiltForm) -> None:
        settings = self.settings
        self.policy = self._new_policy(form, settings, int(self.rng.integers(2**63)))
        self.rollout_buffer = self.buffer_class(
            settings.buffer_size, settings.replay_episodes, form.layout, self.policy.standardizer, self.device
        )

    def _new_policy(self, form: TiltForm, settings: Settings, seed: int) -> TiltedPolicy:
        policy_class: Any = self._policy_class()
        spaces = self.observation_space, self.action_space
        policy = policy_class(
            *spaces, None, form, settings.n_proposals, settings.standardize, seed, **self.policy_kwargs
        )
        return policy.to(self.device)

    def _form_of(self, state: dict[str, Any], settings: Settings) -> TiltForm:
        """A proposal has the parts of the one that it starts from. One of format version 1 has the network alone."""
        channel = ControlChannel(*state["selector.channel"].tolist()) if "selector.channel" in state else NO_CHANNEL
        held = Part(self.identity.layout, tuple(state["held_columns"].tolist())) if "held_columns" in state else None
        form = settings.tilt_form(self.identity.layout, NO_CHANNEL, held)
        return replace(form, channel=channel, specialist="specialist.share" in state, edges="has_edges" in state)

    @property
    def owed(self) -> dict[str, Order]:
        """The batches that were cut off. The record says if the run's is paid, since it does so as it takes it."""
        if not self.record.n_owed:
            self._owed.pop(RUN, None)
        return self._owed

    def _keep_proposal_for_owed(self) -> None:
        """Before the proposal changes, or is saved."""
        for order in self.owed.values():
            order.parameters = order.parameters or copy.deepcopy(self.policy.state_dict())

    def _policy_of(self, order: Order) -> TiltedPolicy:
        if order.parameters is None:
            return self.policy
        policy = self._new_policy(self._form_of(order.parameters, order.settings), order.settings, 0)
        policy.load_state_dict(order.parameters)
        policy.nominal = self.policy.nominal
        return policy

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
        return None if self._runner is None else self._require_runner().problem.source.view

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Go on in another copy of the same problem. Every episode starts with a reset, whatever `force_reset` is."""
        # Only these can run the n_envs episodes side by side that the model was made with.
        widens = isinstance(env, str) or callable(env) or batchable_core(env) is not None
        n_envs = self.arguments.n_envs if widens else None
        runner = self._open(env, n_envs)
        with one_torch_thread(), _closed_on_error(runner.problem.source):
            runner.problem.source.require_spaces(self.observation_space, self.action_space)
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
        """Close the environments that the model made, and any Ray workers. They are made again when needed."""
        if self._runner is None:
            return
        source = self._runner.problem.source
        if source.maker is not None and source.maker.open:
            self._reopen = partial(self._open, source.maker, self.arguments.n_envs)
            vars(self).pop("env", None)
        self._runner.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _most_categories(self) -> int:
        """A run that began with a longer table as categories goes on with it so."""
        return max(MAX_CATEGORIES, self.identity.layout.n_categories if hasattr(self, "run") else 0)

    @exit_as_crash()
    def _open(self, env: Any, n_envs: int | None) -> Runner:
        source = open_env(env, n_envs)
        with _closed_on_error(source):
            return self._runner_for(source)

    def _runner_for(self, source: EnvSource) -> Runner:
        problem = Problem(source, self.arguments.nominal, self.arguments.threshold, self._most_categories)
        problem.warn_of_clipping()
        settings = self.settings
        by_default = START_CANDIDATES if problem.source.simulator.resets_are_batched else 1
        n_starts = settings.start_candidates or by_default
        if n_starts > 1 and not starts_follow_seeds(problem.source.simulator):
            if settings.start_candidates:
                raise ValueError(SEED_IGNORED)
            n_starts = 1
        rules = Rules(settings.max_episode_steps, settings.on_error == "bound", settings.probe, n_starts)
        return Runner(problem, rules, self.n_workers, self._notices)

    def _attach(self, runner: Runner) -> None:
        if runner is not self._runner:
            self._close_but_for(runner.problem.source)
            self._runner = runner
            self._reopen = None
            self.n_envs = runner.problem.source.n_envs
            vars(self).pop("env", None)
        self.nominal = runner.problem.description
        self.policy.nominal = runner.problem.nominal

    def _close_but_for(self, source: EnvSource) -> None:
        """The new source may be of the same maker, or have been given the very environments by `get_env()`."""
        if self._runner is not None:
            maker = self._runner.problem.source.maker
            if maker is not None and source.uses_any(maker.open):
                self._runner.problem.source = replace(self._runner.problem.source, maker=None)
            self._runner.close()

    def _adopt(self, runner: Runner, continues: bool) -> None:
        """Start afresh if the problem is another than before, unless that would mix it into the record."""
        if difference := continuity.difference(self.run, runner):
            if continues and self.record.batches:
                raise mixing_error(difference)
            runner.fingerprint = None
            self.run = self._new_run(runner.problem.identity)
            self._owed = {}
            self._setup_for(runner)

    def _new_run(self, identity: Identity) -> Run:
        return Run(self.algorithm_name, identity, self.arguments.plain, self.run.tuning)

    def _note_findings(self, record: Record) -> None:
        record.notes = tuple(dict.fromkeys([*record.notes, *self._require_runner().findings()]))

    @exit_as_crash()
    def _prepare(self, runner: Runner, continues: bool) -> None:
        runner.problem = runner.problem.as_it_is_now()
        self._adopt(runner, continues)
        self._attach(runner)
        runner.prepare()  # which may refuse, and must not cost the last run
        if continues:
            hold_losses(self.record)
        elif self.record.batches:
            run = self._new_run(self.identity)
            inherit(run.record, self.record, self.settings.probe)
            self.run = run
        continuity.take_fingerprint(self.run, runner)
        self._note_findings(self.record)
        self._keep_proposal_for_owed()

    def _require_runner(self) -> Runner:
        if self._runner is None:
            raise ValueError("The model has no environment to simulate. Pass env= to load(), or call set_env().")
        if self._reopen is not None:
            self._attach(self._reopen())
        return self._runner


@contextmanager
def _closed_on_error(source: EnvSource) -> Iterator[None]:
    try:
        yield
    except BaseException:
        source.close()
        raise
