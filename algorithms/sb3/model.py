"""An estimator as a Stable-Baselines3 model."""

import copy
import time
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np
import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback

from algorithms.analysis.failures import Failure
from algorithms.analysis.replay import Replay, replay
from algorithms.estimation.diagnostics import SLOW, SUGGESTED_GAIN
from algorithms.estimation.estimator import hold_losses, inherit
from algorithms.estimation.record import Record
from algorithms.estimation.tuning import Tuning
from algorithms.proposals.policies import TiltedPolicy, form_for, form_in
from algorithms.proposals.tilt import TiltForm
from algorithms.run.archive import File
from algorithms.run.episodes import Episodes
from algorithms.run.identity import Identity, mixing_error
from algorithms.run.reading import HoldsRun
from algorithms.run.run import Run
from algorithms.run.surrogate_names import is_learned
from algorithms.sb3 import saving
from algorithms.sb3.arguments import Arguments, check_policy_kwargs
from algorithms.sb3.callbacks import announce_steps
from algorithms.sb3.loops import Loop, PlainLoop
from algorithms.sb3.progress import ProgressBar, log_last_batch, new_logger
from algorithms.sb3.threads import one_torch_thread
from algorithms.simulation import continuity
from algorithms.simulation.connection import Connection
from algorithms.simulation.problem import Problem
from algorithms.simulation.runner import Runner
from algorithms.simulation.seeds import ResetSeeds
from algorithms.simulation.sending import EPISODE
from algorithms.simulation.starts import starts_follow_seeds
from algorithms.surrogates.opening import open_surrogate
from algorithms.surrogates.real_data import RealData
from algorithms.training.budget import Budget
from algorithms.training.buffers import RolloutBuffer
from algorithms.training.climb import Climb
from algorithms.training.levels import LevelSchedule
from algorithms.training.orders import RUN, Order
from algorithms.training.record import TrainingRecord
from algorithms.training.settings import Settings
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.validation import count, one_of, positive
from rare_gym.wrapping.audit import topic_of
from rare_gym.wrapping.channel import NO_CHANNEL


class Model(HoldsRun, BaseAlgorithm):
    """Holds the arguments, the run, the proposal and the simulator. A subclass adds a turn of the loop.

    :param values: the subclass constructor's arguments, by name.
    """

    policy: TiltedPolicy
    algorithm_name: ClassVar[str]  # in saved files, so a user's subclass inherits it
    adaptive: ClassVar[bool] = True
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
        self.mean_length = 1.0
        self.nominal: Any = None  # as the user described it
        self._owed: dict[str, Order] = {}  # by who owes it
        self.real_data = RealData()
        self._connection = Connection(self.arguments.for_simulation)
        if values["_init_setup_model"]:
            with self._connection.opening(values["env"]) as runner:
                self.observation_space = runner.problem.env.observation_space
                self.action_space = runner.problem.env.action_space
                self.run = Run(self.algorithm_name, runner.problem.identity, self.arguments.plain, Tuning())
                self._setup_model(runner.problem)
                if is_learned(self.arguments.surrogate):  # which it may refuse
                    open_surrogate(self.arguments.surrogate, runner.problem)
            self._attach(runner)

    # Learning

    @abstractmethod
    def _iterate(self, budget: Budget) -> Episodes:
        """Draw a batch, record it and learn from it."""

    def _loop(self, budget: Budget) -> Loop:
        return PlainLoop(self, budget)

    def learn(
        self,
        total_timesteps: int | None = None,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str | None = None,
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
        *,
        total_episodes: int | None = None,
        target_relative_error: float | None = None,
        max_seconds: float | None = None,
    ) -> Self:
        """Simulate and learn until the first of the given limits is met.

        `total_episodes` is exact; `total_timesteps` and `max_seconds` may be passed by part of a batch.
        With `reset_num_timesteps=False` the new episodes join `model.run`. Otherwise they start a new run,
        from the proposal learned so far. Either way, a batch that a crash or Ctrl-C cut off comes first, and whole.
        """
        budget = Budget(total_timesteps, total_episodes, target_relative_error, max_seconds)
        log_interval = None if log_interval is None else count("log_interval", log_interval)
        runner = self._require_runner()
        if not self._custom_logger:
            name = tb_log_name or type(self).__name__
            self._logger = new_logger(self.verbose, self.tensorboard_log, name, reset_num_timesteps)
        listening = callback is not None
        callback = self._init_callback(callback)
        loop = self._loop(budget)
        try:
            with one_torch_thread():
                self._prepare(runner, continues=not reset_num_timesteps)
        except BaseException:
            loop.close()
            raise
        self._count_recorded()
        self.start_time = time.time_ns()
        self._num_timesteps_at_start = self.num_timesteps
        self._total_timesteps = total_timesteps = self.num_timesteps + int(total_timesteps or 0)
        budget.start(self.run, self._usual_length())
        bar = ProgressBar(budget, progress_bar, self._usual_length())
        runner.listen(bar.count if progress_bar and self.arguments.surrogate is None else None)
        self.run.stop_reason = "running"
        try:
            callback.on_training_start(locals(), globals())
            with one_torch_thread():
                self.run.stop_reason = self._spend(loop, budget, callback if listening else None, log_interval, bar)
                self.record.problem_changed |= continuity.changed_meanwhile(self.run, runner)
                loop.finish()
        except BaseException as error:
            self.run.stop_reason = "interrupted" if isinstance(error, KeyboardInterrupt) else "error"
            if (episode := vars(error).get(EPISODE)) is not None:
                self.failure_store.add_fatal(episode)
            raise
        finally:
            self._count_recorded()
            loop.close()
            runner.listen(None)
            bar.close()
        callback.on_training_end()
        return self

    def _spend(
        self, loop: Loop, budget: Budget, callback: BaseCallback | None, log_interval: int | None, bar: ProgressBar
    ) -> str:
        """Returns why it stopped."""
        proceed = True
        while loop.is_mid_round or (reason := budget.stop_reason() if proceed else "callback") is None:
            if callback:
                callback.on_rollout_start()
            episodes = loop.turn()
            is_logged = bool(self.record.batches) and not loop.is_mid_round
            if is_logged:
                log_last_batch(self.logger, self.record, self.schedule.level)
            if callback and proceed and episodes is not None:
                proceed = announce_steps(self, callback, episodes)
            self._count_recorded()
            if callback:
                callback.on_rollout_end()
            if is_logged and log_interval and len(self.record.batches) % log_interval == 0:
                self.dump_logs()
            bar.update(self.record)
        return str(reason)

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
            run.record.n_uncounted, run.record.n_uncounted_steps = self.real_data.n_paid, self.real_data.n_paid_steps
            self.run, self.training_record, self.climb.next_try = run, TrainingRecord(), 0
        continuity.take_fingerprint(self.run, runner)
        self.record.could_use_surrogate = self.adaptive and self.arguments.surrogate is None
        if self.record.could_use_surrogate and runner.is_slow:
            self.record.notes += (SLOW,)
            runner.say(SLOW)
        self._note_findings(self.record)
        self._keep_proposal_for_owed()

    def _review(self) -> None:
        """Once a call of `learn` has simulated all that it will: no advice that the simulator could not follow."""
        simulator = self._require_runner().problem.env.simulator
        if self.record.gain_from_starts < SUGGESTED_GAIN or not starts_follow_seeds(simulator):
            self.record.gain_from_starts = 1.0

    def _new_run(self, identity: Identity) -> Run:
        return Run(self.algorithm_name, identity, self.arguments.plain, self.run.tuning)

    def _note_findings(self, record: Record) -> None:
        record.doubt(*self._require_runner().doubts())
        notes = *record.notes, *self._require_runner().findings()
        record.notes = tuple({topic_of(note): note for note in notes}.values())

    def _usual_length(self) -> float:
        """Of an episode. Before any batch, only the probes or a horizon tell."""
        return self.mean_length if self.record.batches else self._require_runner().usual_length()

    def _count_recorded(self) -> None:
        self.num_timesteps = self.record.n_steps
        self._episode_num = self.record.n_spent

    def dump_logs(self) -> None:
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/episodes", self._episode_num)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    # The policy

    def _setup_model(self, problem: Problem | None = None) -> None:
        settings = self.settings
        layout = self.identity.layout
        check_policy_kwargs(self.policy_class, self.policy_kwargs)
        self.rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(1,)))
        offered = (NO_CHANNEL, None) if problem is None else (problem.channel, problem.held)
        self._start_afresh(form_for(settings, layout, *offered))
        if self.learning_rate is not None:
            if not callable(self.learning_rate):
                positive("learning_rate", self.learning_rate)
            self._setup_lr_schedule()

    def _start_afresh(self, form: TiltForm) -> None:
        settings, identity = self.settings, self.identity
        self._setup_policy(form)
        self.schedule = LevelSchedule(
            identity.threshold, settings.n_proposals, settings.elite_fraction, identity.layout.n_normals
        )
        self.training_record = TrainingRecord()
        self.climb = Climb()

    def _setup_policy(self, form: TiltForm) -> None:
        settings = self.settings
        self.policy = self._new_policy(form, settings, int(self.rng.integers(2**63)))
        self.rollout_buffer = self.buffer_class(
            settings.buffer_size, settings.replay_episodes, form.layout, self.policy.standardizer, self.device
        )

    def _new_policy(self, form: TiltForm, settings: Settings, seed: int) -> TiltedPolicy:
        given = self.observation_space, self.action_space, None, form, settings.n_proposals, settings.standardize, seed
        return self._policy_class()(*given, **self.policy_kwargs).to(self.device)

    def _policy_class(self) -> type:
        return self.policy_class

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
        settings = order.stage.settings
        policy = self._new_policy(form_in(order.parameters, settings, self.identity.layout), settings, 0)
        policy.load_state_dict(order.parameters)
        policy.nominal = self.policy.nominal
        return policy

    # The environment

    @property
    def problem(self) -> Problem | None:
        runner = self._connection.runner
        return None if runner is None else runner.problem

    @cached_property
    def env(self) -> Any:  # type: ignore[override]
        """What `get_env()` and callbacks see. It is made when first asked for, since no run needs it."""
        return None if self.problem is None else self._require_runner().problem.env.view

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Go on in another copy of the same problem. Every episode starts with a reset, whatever `force_reset` is."""
        with self._connection.opening(env, self.identity) as runner, one_torch_thread():
            runner.problem.env.require_spaces(self.observation_space, self.action_space)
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
        env = self._require_runner().problem.env.replay_env if env is None else env
        if not isinstance(env, gym.Env):
            raise ValueError("A replay needs one plain gymnasium.Env. Pass it as env=.")
        return replay(failure, env)

    def close(self) -> None:
        """Close the environments that the model made, and any Ray workers. They are made again when needed."""
        if self._connection.close():
            vars(self).pop("env", None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _require_runner(self) -> Runner:
        if (reopened := self._connection.reopened(self.identity)) is not None:
            self._attach(reopened)
        if self._connection.runner is None:
            raise ValueError("The model has no environment to simulate. Pass env= to load(), or call set_env().")
        return self._connection.runner

    def _attach(self, runner: Runner) -> None:
        if runner is not self._connection.runner:
            self._connection.attach(runner)
            self.n_envs = runner.problem.env.n_envs
            vars(self).pop("env", None)
        self.nominal = runner.problem.description
        self.policy.nominal = runner.problem.nominal

    def _adopt(self, runner: Runner, continues: bool) -> None:
        """Start afresh if the problem is another than before, unless that would mix it into the record."""
        if difference := continuity.difference(self.run, runner):
            if continues and self.record.n_spent:
                raise mixing_error(difference)
            runner.fingerprint = None
            self.run = self._new_run(runner.problem.identity)
            self._owed = {}
            self.real_data = RealData()
            self._setup_model(runner.problem)

    # Saving

    def describe(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""
        return dict(self.arguments.plain)

    def save(self, path: File, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Write the whole run, atomically. `exclude=["rollout_buffer"]` leaves out the training episodes."""
        exclude = set(exclude or ())
        if exclude - {"rollout_buffer", "replay_buffer"} or include:
            raise ValueError('save() writes the whole run: only exclude=["rollout_buffer"] can change what is in it.')
        self._keep_proposal_for_owed()
        saving.checkpoint_of(self, with_buffer=not exclude).write(path)

    @classmethod
    def load(
        cls,
        path: File,
        env: Any = None,
        device: th.device | str = "cpu",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Open a saved run, to go on with it. Keywords replace saved arguments.

        Like any SB3 archive, the file can run code. To only read a run, use `Run.load`, which cannot.
        """
        return saving.restored(
            cls, saving.Checkpoint.read(path, custom_objects, print_system_info), env, device, kwargs
        )

    def get_parameters(self) -> dict[str, Any]:
        return saving.with_doubts(super().get_parameters(), self.run)

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """Start from the proposal of a saved run, or of `get_parameters()`. Any warning about it comes along."""
        parameters, doubts = saving.parameters_and_doubts(load_path_or_dict, device)
        self._keep_proposal_for_owed()
        saving.set_parameters(self, parameters, exact_match, device)
        self.record.doubt(*doubts)

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", *(f"policy.{path}" for path in self.policy.optimizers())], []
