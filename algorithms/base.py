"""The loop that all the estimators share: draw a batch, record it, raise the level, train."""

import inspect
import time
import warnings
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch as th
from stable_baselines3.common import utils
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback

from algorithms import storage
from algorithms.analysis.failures import FailureStore
from algorithms.analysis.results import Results
from algorithms.analysis.witnesses import MAX_TRIED, Witnesses, mostly_contradict
from algorithms.budget import BATCH_SIZES, Budget
from algorithms.buffers import RolloutBuffer, Rollouts
from algorithms.callbacks import announce_steps
from algorithms.estimation.diagnostics import LONE_QUANTILE
from algorithms.estimation.estimate import Estimate
from algorithms.estimation.estimator import estimate_from
from algorithms.estimation.record import Batch, Record
from algorithms.estimation.weights import capped_weights
from algorithms.levels import LevelSchedule
from algorithms.progress import ProgressBar, log_last_batch
from algorithms.proposals.policies import ProposalPolicy
from algorithms.proposals.tilt import MAX_FULL_RANK, TiltForm
from algorithms.sampling import BatchPlan
from algorithms.settings import Settings, refuse_unknown
from algorithms.simulation.collector import plan_waves
from algorithms.simulation.episodes import N_EXTRA_COLUMNS, Episodes
from algorithms.simulation.problem import OTHER_SIMULATOR, Identity, Problem
from algorithms.simulation.runner import Rules, Runner
from algorithms.simulation.sources import open_env
from algorithms.threads import one_torch_thread
from rare_gym.extras import require
from rare_gym.flat import same_observations
from rare_gym.validation import count, fraction, one_of

# When the nominal fails this often there is nothing to learn, and plain counting has an exact interval.
COMMON_EVENT = 0.5
FROZEN_BATCH = 2_000


def _say_once(said: set[str], topic: str, text: str) -> None:
    if topic not in said:
        said.add(topic)
        warnings.warn(text, stacklevel=2)


class RareEventAlgorithm(Results, BaseAlgorithm):
    """Estimates the probability that an episode's return is above a threshold.

    :param policy: "MlpPolicy".
    :param env: an id, a `gym.Env`, a function that makes one, an SB3 `VecEnv` or a Gymnasium `VectorEnv`.
    :param nominal: the distribution of the actions; by default the environment's `nominal`.
    :param threshold: by default the environment's `failure_threshold`.
    :param n_envs: how many episodes run side by side, for an id or a function.
    :param n_workers: simulate on this many Ray workers.
    :param preset: "paper" for the method as published. Options given beside it win.
    :param options: see `algorithms.settings.Settings` and docs/api.md. One that does not apply raises.
    """

    policy: ProposalPolicy
    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ProposalPolicy, "MultiInputPolicy": ProposalPolicy}
    buffer_class: ClassVar[type[RolloutBuffer]] = RolloutBuffer
    accepted_options: ClassVar[tuple[str, ...]]
    default_options: ClassVar[dict[str, Any]] = {}
    paper_options: ClassVar[dict[str, Any]] = {}
    adaptive: ClassVar[bool] = True

    def __init__(
        self,
        policy: str | type[ProposalPolicy] = "MlpPolicy",
        env: Any = None,
        *,
        nominal: Any = None,
        threshold: float | None = None,
        n_envs: int | None = None,
        n_workers: int = 0,
        preset: str | None = None,
        seed: int | None = None,
        device: th.device | str = "cpu",
        tensorboard_log: str | None = None,
        verbose: int = 0,
        _init_setup_model: bool = True,
        **options: Any,
    ) -> None:
        name = type(self).__name__
        if _init_setup_model and env is None:
            raise ValueError(f'{name} needs an environment: {name}("MlpPolicy", env), or {name}(env=env).')
        if not (isinstance(policy, type) and issubclass(policy, ProposalPolicy)):
            one_of("policy", policy, tuple(self.policy_aliases))
        one_of("preset", preset, (None, "paper"))
        refuse_unknown(name, options, self.accepted_options)
        defaults = self.default_options | (self.paper_options if preset else {})
        policy_kwargs = defaults.get("policy_kwargs", {}) | (options.get("policy_kwargs") or {})
        options = {key: value for key, value in (defaults | options).items() if key != "policy_kwargs"}
        learning_rate = options.pop("learning_rate", None)
        self.settings = Settings(**options)
        self.preset, self.n_workers = preset, count("n_workers", n_workers or 0, minimum=0)
        # A run without a seed draws one, so that it too can be repeated.
        seed = int(np.random.default_rng().integers(2**63)) if seed is None else count("seed", seed, minimum=0)
        # SB3's own handling of env rejects infinite action bounds and nested observations.
        super().__init__(
            policy,
            None,
            learning_rate,
            policy_kwargs,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            seed=seed,
        )
        self.given = {"nominal": nominal, "threshold": threshold, "n_envs": n_envs}
        self.recipe: dict[str, Any] | None = None  # how the command line can make the environment again
        self.versions = storage.package_versions()
        self.n_envs, self.episodes_started, self.mean_length, self.stop_reason = 1, 0, 1.0, "running"
        self._runner: Runner | None = None
        self._say = partial(_say_once, set())
        if _init_setup_model:
            runner = self._open(env, n_envs)
            problem = runner.problem
            self.observation_space, self.action_space = problem.source.observation_space, problem.source.action_space
            self.identity: Identity = problem.identity
            self._setup_model()
            self._attach(runner)

    @abstractmethod
    def train(self) -> None:
        """Move the proposals towards the nominal as it is given an episode above the level."""

    def _setup_model(self) -> None:
        settings, layout = self.settings, self.identity.layout
        form = TiltForm.for_layout(layout, settings)
        self.rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(1,)))
        own = self.observation_space, self.action_space, None, form, settings.n_proposals, settings.standardize
        accepted = list(inspect.signature(self.policy_class).parameters)[len(own) + 1 :]
        refuse_unknown("policy_kwargs", self.policy_kwargs, accepted)
        policy_class: Any = self._policy_class()
        self.policy = policy_class(*own, int(self.rng.integers(2**63)), **self.policy_kwargs).to(self.device)
        self.schedule = LevelSchedule(
            self.identity.threshold, settings.n_proposals, settings.elite_fraction, layout.n_normals
        )
        self.rollout_buffer = self.buffer_class(
            settings.buffer_size, settings.replay_episodes, layout, self.policy.standardizer, self.device
        )
        self._start_record()

    def _policy_class(self) -> type:
        return self.policy_class

    def _start_record(self) -> None:
        self.record = Record(self.identity.threshold, self.settings.batch_weighting == "equal")
        self.failure_store, self.witnesses = FailureStore(), Witnesses(self.identity.threshold)

    def _open(self, env: Any, n_envs: int | None) -> Runner:
        problem = Problem(open_env(env, n_envs), self.given["nominal"], self.given["threshold"])
        problem.warn_of_clipping()
        rules = Rules(self.settings.max_episode_steps, self.settings.on_error == "bound", self.settings.probe)
        return Runner(problem, rules, self.n_workers, self._say)

    def _attach(self, runner: Runner) -> None:
        self.close()
        source, self._runner = runner.problem.source, runner
        self.env, self.n_envs, self.recipe = source.view, source.view.num_envs, source.recipe()
        self.nominal, self.policy.nominal = runner.problem.description, runner.problem.nominal

    def _adopt(self, runner: Runner, keeps_record: bool) -> None:
        """Start afresh if the problem is another than before, unless that would mix it into the record."""
        difference = self.identity.difference(runner.problem)
        if difference is None and (runner.differs(self.identity.fingerprint) or self._fails_otherwise(runner)):
            difference = OTHER_SIMULATOR
        if difference is None:
            return
        if keeps_record and self.record.batches:
            raise ValueError(Identity.mixing_error(difference))
        self.identity, runner.fingerprint = runner.problem.identity, None
        self.recipe = runner.problem.source.recipe()
        self._setup_model()

    def _fails_otherwise(self, runner: Runner) -> bool:
        env = runner.problem.source.plain_env
        return self.settings.probe and env is not None and self.witnesses.contradict(env)

    def _prepare(self, keeps_record: bool) -> Runner:
        runner = self._require_runner()
        runner.problem = runner.problem.as_it_is_now()
        self._adopt(runner, keeps_record)
        self.nominal, self.policy.nominal = runner.problem.description, runner.problem.nominal
        self._take_fingerprint(runner, keeps_record)
        return runner

    def _take_fingerprint(self, runner: Runner, keeps_record: bool) -> None:
        """A record without one, as of format version 1, has only its stored episodes to be compared by."""
        runner.prepare()
        env, stored = (
            runner.problem.source.plain_env,
            self.failure_store.most_likely(2) + self.failure_store.nominal.failures,
        )
        unproven = keeps_record and self.identity.fingerprint is None and runner.replays_exactly
        if unproven and env is not None and mostly_contradict(stored, env, self.identity.threshold):
            raise ValueError(Identity.mixing_error(OTHER_SIMULATOR))
        self.identity = replace(self.identity, fingerprint=runner.fingerprint)

    def set_env(self, env: Any, force_reset: bool = True) -> None:
        """Go on in another copy of the same problem. Every episode starts with a reset, whatever `force_reset` is."""
        # Only an id or a function can give the n_envs environments that the model was made with.
        runner = self._open(env, self.given["n_envs"] if isinstance(env, str) or callable(env) else None)
        source = runner.problem.source
        if not same_observations(source.observation_space, self.observation_space):
            raise ValueError(f"Observation spaces do not match: {self.observation_space} != {source.observation_space}")
        if source.action_space != self.action_space:
            raise ValueError(f"Action spaces do not match: {self.action_space} != {source.action_space}")
        with one_torch_thread():
            self._adopt(runner, keeps_record=True)
            if self.record.batches and self.identity.fingerprint is None and not self.n_workers:
                self._take_fingerprint(runner, keeps_record=True)
        self._attach(runner)

    def close(self) -> None:
        """Release any Ray workers. They start again when needed."""
        if self._runner is not None:
            self._runner.close()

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
        With `reset_num_timesteps=False` the new episodes join the record. Otherwise they start a new one,
        from the proposal learned so far.
        """
        budget = Budget(total_timesteps, total_episodes, target_relative_error, max_seconds)
        log_interval = None if log_interval is None else count("log_interval", log_interval)
        self._require_problem()
        if not self._custom_logger:
            if self.tensorboard_log is not None:
                require("tensorboard", "tensorboard")
            name = tb_log_name or type(self).__name__
            self._logger = utils.configure_logger(self.verbose, self.tensorboard_log, name, reset_num_timesteps)
        listening, callback = callback is not None, self._init_callback(callback)
        with one_torch_thread():
            runner = self._prepare(keeps_record=not reset_num_timesteps)
        if reset_num_timesteps:
            self._start_record()
        self._count_recorded()
        self.start_time, self._num_timesteps_at_start = time.time_ns(), self.num_timesteps
        self._total_timesteps = total_timesteps = self.num_timesteps + int(total_timesteps or 0)
        budget.start(self.record)
        bar = ProgressBar(budget, progress_bar)
        self.stop_reason = "running"
        try:
            callback.on_training_start(locals(), globals())
            with one_torch_thread():
                self.stop_reason = self._run(budget, callback if listening else None, log_interval, bar)
                self.record.problem_changed |= runner.changed() or self._fails_otherwise(runner)
        except BaseException as error:
            self.stop_reason = "interrupted" if isinstance(error, KeyboardInterrupt) else "error"
            raise
        finally:
            self._count_recorded()
            bar.close()
        callback.on_training_end()
        return self

    def _run(self, budget: Budget, callback: BaseCallback | None, log_interval: int | None, bar: ProgressBar) -> str:
        while (reason := budget.stop_reason()) is None:
            if callback:
                callback.on_rollout_start()
            episodes, rollouts, batch = self._draw_batch(budget.next_batch(self._batch_size()))
            self._keep(episodes, batch)
            self._current_progress_remaining = 1 - budget.progress()
            if self.adaptive and not self._is_common():
                self._adapt(rollouts)
            log_last_batch(self.logger, self.record, self.schedule.level)
            proceed = announce_steps(self, callback, episodes) if callback else True
            self._count_recorded()
            if callback:
                callback.on_rollout_end()
            if log_interval and len(self.record.batches) % log_interval == 0:
                self.dump_logs()
            bar.update(self.record)
            if not proceed:
                return "callback"
        return reason

    def _batch_size(self) -> int | None:
        """None sizes it to the budget. A wide action loses modes unseen on small batches, so it never gets them."""
        wide = self.identity.layout.n_normals > MAX_FULL_RANK
        return self.settings.episodes_per_batch or (BATCH_SIZES[-1] if wide else None)

    def _is_common(self) -> bool:
        """Also true before the first batch, which is therefore the nominal's alone."""
        return bool(self.record.is_nominal.all()) and self.record.n_failures >= COMMON_EVENT * self.record.n_episodes

    def _draw_batch(self, n_episodes: int) -> tuple[Episodes, Rollouts, Batch]:
        width = self._require_problem().source.simulator.width
        scouting = self.adaptive and (bool(self.policy.adapted) or not self._is_common())
        plan = BatchPlan(self.policy, self.settings, n_episodes, self.mean_length, scouting, self.schedule.stalled > 0)
        waves = plan_waves(plan.members(), width, self.episodes_started, self.seed or 0)
        self.episodes_started += n_episodes  # first, so that even a broken batch's seeds are never used again
        episodes = self._require_runner().collect(plan.mixture(), waves)
        rollouts = plan.weigh(episodes)
        level, undecided = self.schedule.level, np.flatnonzero(episodes.undecided)
        batch = Batch(episodes.scores, rollouts.log_weights, episodes.n_steps, level, plan.is_nominal, undecided)
        return episodes, rollouts, batch

    def _keep(self, episodes: Episodes, batch: Batch) -> None:
        self.record.add(batch)
        self.mean_length = float(episodes.lengths.mean())
        self.failure_store.add(episodes, batch.log_weights, self.record, self.rng)
        self._keep_witnesses()
        if len(self.record.batches) == 1 and self.problem is not None:
            self.identity = self.identity.seen_at(self.problem.nominal, episodes.states[:, :-N_EXTRA_COLUMNS])

    def _keep_witnesses(self) -> None:
        fingerprint, env = self.identity.fingerprint, self._require_problem().source.plain_env
        if self.settings.probe and fingerprint and fingerprint.repeatable and env is not None:
            most = len(fingerprint.probes) // 2  # fewer where episodes take long
            if self.witnesses.wanted(most):
                self.witnesses.offer(self.failure_store.likeliest.failures[:MAX_TRIED], env, most)

    def _adapt(self, rollouts: Rollouts) -> None:
        self.rollout_buffer.add(rollouts)
        self.policy.standardizer.update(rollouts.states, self.rng)
        if self.settings.level_rule == "quantile":
            self.schedule.follow_quantile(self.record, rollouts.owners)
        else:
            self.schedule.follow_weight(self.record, 1 - self._current_progress_remaining)
        if self.schedule.level > -np.inf:
            self.train()
            self._update_shares()
            self.policy.adapted.fill_(True)

    def _update_shares(self) -> None:
        """Each proposal gets the floor, and the rest in proportion to the elite weight that it owns."""
        data, floor, n_proposals = self.rollout_buffer.data, self.settings.share_floor, self.settings.n_proposals
        if n_proposals > 1 and (elite := data.scores > self.schedule.level).any():
            owned = np.bincount(data.owners[elite], capped_weights(data.log_weights[elite]), n_proposals)
            self.policy.shares.copy_(th.from_numpy(floor / n_proposals + (1 - floor) * owned))

    def _count_recorded(self) -> None:
        self.num_timesteps, self._episode_num = self.record.n_steps, self.record.n_episodes

    def dump_logs(self) -> None:
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/episodes", self._episode_num)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def estimate(self, n_episodes: int | None = None, confidence: float = 0.95) -> Estimate:
        """From the episodes of `learn`; or from `n_episodes` new ones of the frozen proposal, which are not kept."""
        fraction("confidence", confidence)
        caveat = LONE_QUANTILE if (self.settings.level_rule, self.settings.n_proposals) == ("quantile", 1) else None
        if n_episodes is None:
            return estimate_from(self._require_record(), self.stop_reason, confidence, caveat)
        n_episodes = count("n_episodes", n_episodes)
        runner = self._require_runner()
        with one_torch_thread():
            # These episodes meet no others, so they may be of a problem that has changed.
            runner.problem = runner.problem.as_it_is_now()
            if runner.problem.identity.layout != self.identity.layout:
                raise ValueError(Identity.mixing_error("nominal"))
            runner.differs(self.identity.fingerprint)
            runner.prepare()
            fresh = Record(runner.problem.identity.threshold, equal_weighting=True)
            while left := n_episodes - fresh.n_episodes:
                fresh.add(self._draw_batch(min(left, FROZEN_BATCH))[2])
            fresh.problem_changed = runner.changed()
        return estimate_from(fresh, "n_episodes", confidence, caveat)

    @property
    def problem(self) -> Problem | None:
        return None if self._runner is None else self._runner.problem

    def _require_runner(self) -> Runner:
        if self._runner is None:
            raise ValueError("The model has no environment to simulate. Pass env= to load(), or call set_env().")
        return self._runner

    def _require_problem(self) -> Problem:
        return self._require_runner().problem

    def describe(self) -> dict[str, Any]:
        """The constructor's arguments that are plain data."""
        options = {name: value for name, value in asdict(self.settings).items() if name in self.accepted_options}
        return {"seed": self.seed, "preset": self.preset, "n_envs": self.given["n_envs"]} | options

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []

    def save(
        self, path: storage.File, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
    ) -> None:
        """Write the whole run, atomically. `exclude=["rollout_buffer"]` leaves out the training episodes."""
        storage.save(self, path, set(exclude or ()), set(include or ()))

    @classmethod
    def load(
        cls,
        path: storage.File,
        env: Any = None,
        device: th.device | str = "cpu",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Open a saved run. Keywords replace saved arguments. Like any SB3 archive, the file can run code."""
        return storage.SavedRun(path, custom_objects, print_system_info).build(cls, env, device, kwargs)
