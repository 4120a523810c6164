"""The loop that all the estimators share: draw a batch, record it, raise the level, train."""

import inspect
import time
from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from stable_baselines3.common import utils
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.type_aliases import MaybeCallback

from algorithms.estimation import doubts
from algorithms.estimation.diagnostics import SUGGESTED_GAIN
from algorithms.estimation.estimate import Estimate
from algorithms.estimation.estimator import estimate_from, inherit
from algorithms.estimation.record import Batch, Record
from algorithms.proposals.controls.fit import fit_selection
from algorithms.proposals.initial_state.fit import Openings, fit_openings, gain_from_starts
from algorithms.proposals.initial_state.sampler import FrozenStarts
from algorithms.proposals.modes.fit import fit_routes
from algorithms.proposals.modes.sampler import Routes
from algorithms.proposals.policies import ProposalPolicy, TiltedPolicy
from algorithms.proposals.tabular.fit import fit_table
from algorithms.proposals.tabular.sampler import Table
from algorithms.run.episodes import N_EXTRA_COLUMNS, Episodes
from algorithms.sb3.arguments import refuse_unknown
from algorithms.sb3.callbacks import announce_steps
from algorithms.sb3.progress import ProgressBar, log_last_batch, new_logger
from algorithms.sb3.saving import SavableModel
from algorithms.sb3.threads import one_torch_thread
from algorithms.simulation import continuity
from algorithms.simulation.starts import starts_follow_seeds
from algorithms.training import paper
from algorithms.training.budget import BATCH_SIZES, Budget
from algorithms.training.buffers import Rollouts
from algorithms.training.feature_selection import attend
from algorithms.training.optimiser import Update
from algorithms.training.orders import FRESH, RUN, Order
from algorithms.training.sampling import BatchPlan, judge_forms, update_shares
from algorithms.training.settings import is_wide
from algorithms.training.skipping import may_rest
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.validation import count, fraction, positive

COMMON_EVENT = 0.5  # when the nominal fails this often, counting needs no help and has an exact interval
FROZEN_BATCH = 2_000  # with nothing to learn, only memory limits a batch


class RareEventAlgorithm(SavableModel):
    """Estimates the probability that an episode's return is above a threshold. A subclass adds `train`."""

    adaptive: ClassVar[bool] = True
    plan: BatchPlan  # of the latest batch

    @abstractmethod
    def train(self) -> None:
        """Move the proposals towards the nominal as it is given an episode above the level."""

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
        with one_torch_thread():
            self._prepare(runner, continues=not reset_num_timesteps)
        self._count_recorded()
        self.start_time = time.time_ns()
        self._num_timesteps_at_start = self.num_timesteps
        self._total_timesteps = total_timesteps = self.num_timesteps + int(total_timesteps or 0)
        budget.start(self.run)
        bar = ProgressBar(budget, progress_bar)
        self.run.stop_reason = "running"
        try:
            callback.on_training_start(locals(), globals())
            with one_torch_thread():
                self.run.stop_reason = self._loop(budget, callback if listening else None, log_interval, bar)
                self.record.problem_changed |= continuity.changed_meanwhile(self.run, runner)
                self._review()
        except BaseException as error:
            self.run.stop_reason = "interrupted" if isinstance(error, KeyboardInterrupt) else "error"
            raise
        finally:
            self._count_recorded()
            bar.close()
        callback.on_training_end()
        return self

    def _loop(self, budget: Budget, callback: BaseCallback | None, log_interval: int | None, bar: ProgressBar) -> str:
        """The loop of the paper's algorithms 1 and 2, which differ only in `train`."""
        while (reason := budget.stop_reason()) is None:
            if callback:
                callback.on_rollout_start()
            n_episodes = budget.next_batch(self._batch_size(), self.schedule.is_brisk(self.record))
            episodes, rollouts, batch = self._draw_batch(n_episodes, RUN)
            self._keep(episodes, batch)
            self._current_progress_remaining = 1 - budget.progress()
            if self.adaptive and self.plan.suits(self.policy) and not self._is_common():
                self._adapt(episodes, rollouts, budget.is_confirming)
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
        largest = BATCH_SIZES[-1] if is_wide(self.identity.layout.n_normals) else None
        return self.settings.episodes_per_batch or largest

    def _is_common(self) -> bool:
        """Also true before the first batch, which is therefore the nominal's alone."""
        record = self.record
        return bool(record.is_nominal.all()) and record.n_failures >= COMMON_EVENT * record.n_episodes

    def _draw_batch(self, n_episodes: int, debtor: str = FRESH) -> tuple[Episodes, Rollouts, Batch]:
        """Sample episodes from the proposals, and weigh them (equations 10 and 16); any that are owed, if there are."""
        runner = self._require_runner()
        order = self.owed.get(debtor) or self._new_order(n_episodes)
        # Owed from here until it is recorded, whatever ends this method.
        self._owed[debtor] = order
        if debtor == RUN:
            self.record.n_owed = order.n_episodes
        policy = self._policy_of(order)
        starts = self._frozen_starts(policy, order.seeds.shape[1])
        self.plan = plan = BatchPlan(
            policy, order.settings, order.n_episodes, order.mean_length, order.scouting, order.stalled, starts
        )
        try:
            episodes = runner.collect(plan.mixture(), order.waves(plan.members()))
        except Exception:
            if runner.fingerprint is not None and not runner.fingerprint.repeatable:
                self.record.doubt(doubts.NOT_REPEATABLE)
            raise
        rollouts = plan.weigh(episodes, self.rng)
        undecided = np.flatnonzero(episodes.undecided)
        batch = Batch(episodes.scores, rollouts.log_weights, episodes.n_steps, order.level, plan.is_nominal, undecided)
        if debtor == FRESH:
            del self._owed[FRESH]
        return episodes, rollouts, batch

    def _new_order(self, n_episodes: int) -> Order:
        runner = self._require_runner()
        entropy = self.arguments.seed
        n_starts = runner.rules.n_starts if self._frozen_starts(self.policy, runner.rules.n_starts) else 1
        sizes, seeds = self.reset_seeds.in_waves(entropy, runner.problem.source.simulator, n_episodes, n_starts)
        first, self.episodes_started = self.episodes_started, self.episodes_started + n_episodes
        scouting = self.adaptive and (bool(self.policy.adapted) or not self._is_common())
        state = self.mean_length, scouting, self.schedule.stalled > 0, self.schedule.level
        return Order(self.settings, entropy, first, *state, sizes, seeds)

    def _frozen_starts(self, policy: TiltedPolicy, n_starts: int) -> FrozenStarts | None:
        """What chooses among so many starts, if anything does."""
        return None

    def _review(self) -> None:
        """Once a call of `learn` has simulated all that it will."""

    def _keep(self, episodes: Episodes, batch: Batch) -> None:
        runner = self._require_runner()
        self.record.add(batch)
        self.mean_length = float(episodes.lengths.mean())
        self.run.failure_store.add(episodes, batch.log_weights, self.record, self.rng)
        for failed in episodes.in_portions(np.flatnonzero(episodes.scores > self.record.threshold)):
            failures = episodes.take(failed)
            self.run.sensitivity_sums.add(self.record, failed, failures.lengths, runner.problem.derivatives(failures))
        continuity.keep_witnesses(self.run, runner)
        self._note_findings(self.record)
        if len(self.record.batches) == 1:
            self.run.identity = self.identity.seen_at(runner.problem.nominal, episodes.states[:, :-N_EXTRA_COLUMNS])

    def _adapt(self, episodes: Episodes, rollouts: Rollouts, confirming: bool) -> None:
        self.rollout_buffer.add(rollouts)
        if self._rests(confirming):
            return
        if self.settings.level_rule == "quantile" or self.preset == "paper":
            self.record.doubt(doubts.AS_PUBLISHED)
        if (columns := self._require_runner().problem.past_columns) is not None:
            attend(self.policy.standardizer, columns, episodes)
        self.policy.standardizer.update(rollouts.states, self.rng)
        if self.settings.level_rule == "quantile":
            paper.follow_quantile(self.schedule, self.record, rollouts.owners)
        else:
            self.schedule.follow_weight(self.record, 1 - self._current_progress_remaining)
        if self.policy.held is not None:
            self.policy.held.standardizer.update(Openings.of(rollouts, self.policy).states, self.rng)
        if isinstance(self.policy.specialist, Table):  # which needs no elites, and so helps to find the first
            fit_table(self.policy.specialist, self.rollout_buffer.data, self.record, self.schedule.level)
        if self.schedule.level > -np.inf:
            self.train()
            update_shares(self.policy, self.rollout_buffer.data, self.schedule.level, self.settings.share_floor)
            judge_forms(self.policy, self.plan.contest, rollouts, self.schedule.level)
            self.policy.adapted.fill_(True)

    def _rests(self, confirming: bool) -> bool:
        """Never where the user has set the episodes between two updates, nor while a table may find new routes."""
        free = self.settings.episodes_per_batch is None and not isinstance(self.policy.specialist, Table)
        return free and may_rest(self.record, confirming)

    def dump_logs(self) -> None:
        seconds = max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        self.logger.record("time/episodes", self._episode_num)
        self.logger.record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def estimate(self, n_episodes: int | None = None, confidence: float = 0.95) -> Estimate:
        """From the episodes of `learn`; or from `n_episodes` new ones of the frozen proposal, which are not kept."""
        if n_episodes is None:
            return self.run.estimate(confidence)
        fraction("confidence", confidence)
        n_episodes = count("n_episodes", n_episodes)
        runner = self._require_runner()
        with one_torch_thread(), exit_as_crash():
            continuity.prepare_apart(self.run, runner)
            fresh = Record(runner.problem.identity.threshold, True, self.run.tuning)
            while (left := n_episodes - fresh.n_episodes) > 0:
                _, _, batch = self._draw_batch(min(left, FROZEN_BATCH), FRESH)
                fresh.add(batch)
            fresh.problem_changed = runner.changed()
            inherit(fresh, self.record, self.settings.probe)
            self._note_findings(fresh)
        return estimate_from(fresh, "n_episodes", confidence)


class NeuralAlgorithm(RareEventAlgorithm):
    """An algorithm whose proposal is a network. A subclass adds `fit`."""

    policy: ProposalPolicy

    @abstractmethod
    def fit(self, update: Update) -> None:
        """Take this batch's gradient steps, each by `update.descend(loss)`."""

    def train(self) -> None:
        update = self._update(self.rng)
        rate = update.automatic_rate()
        if self.learning_rate is not None:
            rate = self.lr_schedule(self._current_progress_remaining)
        self._set_rate(rate)
        if not self.policy.adapted and not self.settings.tilt:
            nominal = self._require_runner().problem.nominal
            paper.use_action_units(self.policy, nominal.given(self.identity.observations[:1]))
        if not self.policy.adapted and self.settings.pretrain:
            paper.pretrain(update)
        if not self.policy.adapted and (self.rollout_buffer.data.lengths == 1).all():
            self.policy.allow_narrow_edges()
        update.opening_log_ratios = fit_openings(update, self._require_runner().rules.n_starts > 1)
        self.fit(update)
        if self.policy.selector is not None:
            fit_selection(update, self.policy.selector, self.plan.scramble_rate)
        if isinstance(self.policy.specialist, Routes):
            fit_routes(update, self.policy.specialist, self.schedule.ladder[:, 0])
        self._n_updates += update.n_taken

    def _set_rate(self, rate: float) -> None:
        self.logger.record("train/learning_rate", rate)
        utils.update_learning_rate(self.policy.optimizer, rate)

    def _update(self, rng: np.random.Generator) -> Update:
        return Update(self.policy, self.rollout_buffer, self.schedule.levels, self.record, self.settings, rng)

    def _frozen_starts(self, policy: Any, n_starts: int) -> FrozenStarts | None:
        return FrozenStarts(policy.starts, n_starts) if n_starts > 1 and policy.starts.active else None

    def _review(self) -> None:
        """Would `start_candidates` help a user who has not thought of it?"""
        runner = self._require_runner()
        self.record.gain_from_starts = 1.0
        if self.settings.start_candidates is None and runner.rules.n_starts == 1 and self.rollout_buffer.size():
            gain = gain_from_starts(self._update(np.random.default_rng(self.seed)))
            if gain >= SUGGESTED_GAIN and starts_follow_seeds(runner.problem.source.simulator):
                self.record.gain_from_starts = gain

    def _setup_model(self) -> None:
        ours = inspect.signature(TiltedPolicy).parameters
        accepted = [name for name in inspect.signature(self.policy_class).parameters if name not in ours]
        refuse_unknown("policy_kwargs", self.policy_kwargs, accepted)
        super()._setup_model()
        if self.learning_rate is not None:
            if not callable(self.learning_rate):
                positive("learning_rate", self.learning_rate)
            self._setup_lr_schedule()

    def _objects_to_save(self) -> dict[str, Any]:
        objects = super()._objects_to_save()
        objects["learning_rate"] = self.learning_rate
        objects["policy_kwargs"] = self.policy_kwargs
        if self.policy_class not in self.policy_aliases.values():
            objects["policy"] = self.policy_class
        return objects

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer", *(f"policy.{name}.optimizer" for name in self.policy.trained_apart())], []
