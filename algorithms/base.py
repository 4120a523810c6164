"""The loop that all the estimators share: draw a batch, record it, raise the level, train."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from algorithms.detours import take_detour
from algorithms.detours.design_points import follow_up
from algorithms.estimation import doubts
from algorithms.estimation.estimate import Estimate
from algorithms.estimation.estimator import estimate_from, inherit
from algorithms.estimation.record import Batch, Record
from algorithms.multifidelity.loop import SurrogateLoop
from algorithms.proposals.plan import BatchPlan, WeighedBatch
from algorithms.run.episodes import Episodes, RealEpisodes, score_column
from algorithms.sb3.loops import Loop
from algorithms.sb3.model import Model
from algorithms.sb3.threads import one_torch_thread
from algorithms.simulation import continuity
from algorithms.training import paper
from algorithms.training.budget import BATCH_SIZES, LEAST_BATCH, Budget, most_episodes
from algorithms.training.feature_selection import select_features
from algorithms.training.optimiser import Lesson
from algorithms.training.orders import FRESH, RUN, Order, Stage
from algorithms.training.settings import is_wide
from algorithms.training.skipping import may_skip
from rare_gym.common.crashes import exit_as_crash
from rare_gym.common.validation import count, fraction

COMMON_EVENT = 0.5  # when the nominal fails this often, counting needs no help and has an exact interval
COVERED_WEIGHT = 0.01  # for the level, of the elites that one family covers; the others set the pace while they matter
FROZEN_BATCH = 2_000  # with nothing to learn, only memory limits a batch


class Sample(NamedTuple):
    """One batch from the real simulator."""

    episodes: RealEpisodes
    weighed: WeighedBatch  # for training
    batch: Batch  # for an estimate


class RareEventAlgorithm(Model):
    """Estimates the probability that an episode's return is above a threshold. A subclass adds `train`."""

    stage: Stage  # of the latest batch
    plan: BatchPlan

    @abstractmethod
    def train(self) -> None:
        """Move the proposals towards the nominal as it is given an episode above the level."""

    def _loop(self, budget: Budget) -> Loop:
        """With a surrogate, `_iterate` runs on that, and the simulator has a loop of its own."""
        return super()._loop(budget) if self.arguments.surrogate is None else SurrogateLoop(self, budget)

    def _iterate(self, budget: Budget) -> Episodes:
        """One turn of the paper's algorithms 1 and 2, which differ only in `train`. `learn` repeats it."""
        if self.adaptive and (uncounted := take_detour(self, budget)) is not None:
            return uncounted
        n_episodes = self._next_batch(budget, self.schedule.is_brisk(self.training_record))
        episodes, weighed, batch = self._draw_batch(n_episodes, RUN)
        self._record_in_run(episodes, batch)
        self._current_progress_remaining = 1 - budget.progress()
        if self.adaptive and self.policy.can_learn_from(weighed.mixture) and not self._is_common():
            level = self.schedule.level
            self._learn_from(episodes, weighed, self._may_skip(budget))
            if self.climb.population is not None:  # this batch came between two stages
                self.climb.follow(level, self.schedule, self.record)
            elif self._may_climb():
                founders = replace(episodes, scores=self.rollout_buffer.data.last(len(episodes)).scores)
                self.climb.begin_if_stalled(self.record, self.schedule, founders, budget.progress(), self.rng)
            if searched := follow_up(self, episodes, weighed, budget):
                return Episodes.join([episodes, *searched])
        return episodes

    def _draw_batch(self, n_episodes: int, debtor: str = FRESH) -> Sample:
        """Sample episodes from the mixture, and weigh them (equations 10 and 16); any that are owed, if there are."""
        runner = self._require_runner()
        order = self._owe(debtor, n_episodes, runner.rules.n_starts)
        plan = self.plan
        with continuity.cut_off_noted(self.run, runner):
            episodes = runner.collect(plan.mixture, order.waves(plan.members()))
        weighed = plan.weigh(episodes, self.rng)
        if debtor == FRESH:
            del self._owed[FRESH]
        kept = episodes.scores, weighed.rollouts.log_weights, episodes.n_steps, order.level, plan.mixture.is_nominal
        return Sample(episodes, weighed, Batch(*kept, np.flatnonzero(episodes.undecided)))

    def _owe(self, debtor: str, n_episodes: int, n_starts: int) -> Order:
        """Plan a batch. It is owed from here until it is recorded, whatever comes between."""
        self._owed[debtor] = order = self.owed.get(debtor) or self._new_order(n_episodes, n_starts)
        if debtor == RUN:
            self.record.n_owed = order.n_episodes
        self.stage = order.stage
        self.plan = BatchPlan(self._policy_of(order).mixture(order.stage), order.n_episodes)
        return order

    def _record_in_run(self, episodes: RealEpisodes, batch: Batch) -> None:
        runner = self._require_runner()
        order = self._owed[RUN]
        self.run.origins.add(order.entropy, order.first_episode, order.first_episode + order.n_episodes)
        self.run._add(episodes, batch, runner.problem.nominal, runner.problem.derivatives, self.rng)
        index = len(self.record.batches) - 1
        self.run.times.add(index, runner.problem.times(episodes, index))
        self.mean_length = float(episodes.lengths.mean())
        continuity.note_noise(self.run, runner)
        continuity.keep_references(self.run, runner)
        self._note_findings(self.record)

    def _learn_from(self, episodes: Episodes, weighed: WeighedBatch, skip_update: bool = False) -> None:
        """They may be any episodes: all that the run gets from here is warnings."""
        buffer = self.rollout_buffer
        buffer.add(weighed.rollouts, self.schedule.level if self._learns_from_elites_alone() else np.inf)
        for family in self.policy.families:
            buffer.leave_out(family.covered(buffer.data, self.schedule.level))
        rollouts = buffer.data.last(len(episodes))
        is_covered = rollouts.scores != weighed.scores
        self.training_record.add(weighed.scores, rollouts.log_weights + np.log(COVERED_WEIGHT) * is_covered)
        if skip_update:
            return
        if (columns := self._require_runner().problem.past_columns) is not None:
            select_features(self.policy.standardizer, columns, episodes)
        self.policy.standardizer.update(rollouts.states, self.rng)
        if self.settings.level_rule == "quantile":
            paper.follow_quantile(self.schedule, rollouts)
        else:
            self.schedule.follow_weight(self.training_record, 1 - self._current_progress_remaining)
        lesson = self._lesson(self.rng)
        for family in self.policy.families:
            self.record.take(family.observe(lesson, weighed._replace(rollouts=rollouts)))
        if self.settings.level_rule == "quantile" or self.preset == "paper":
            self.record.doubt(doubts.AS_PUBLISHED)
        else:
            self.record.doubt(*(one for kind in self.policy.family_classes for one in kind.doubts_if_off(lesson)))
        if lesson.has_level:
            self.train()
            self.policy.adapted.fill_(True)

    def _lesson(self, rng: np.random.Generator) -> Lesson:
        runner = self._require_runner()
        stage = self.stage._replace(n_starts=runner.rules.n_starts, foresees=self._may_foresee())
        learned = self.policy, self.rollout_buffer, self.schedule, self.training_record
        return Lesson(*learned, self.settings, stage, rng, score_column(runner.problem.reduction))

    def _new_stage(self) -> Stage:
        return Stage(
            self.settings,
            mean_length=1.0 if self.policy.form.is_all_held else self.mean_length,
            exploring=self.adaptive and (bool(self.policy.adapted) or not self._is_common()),
            stalled=self.schedule.stalled > 0,
            n_starts=self._require_runner().rules.n_starts,
            foresees=self._may_foresee(),
        )

    def _may_foresee(self) -> bool:
        runner = self._require_runner()
        simulator = runner.problem.env.simulator
        is_open = self.settings.start_candidates is None and runner.rules.n_starts == 1
        return is_open and self.arguments.surrogate is None and (simulator.takes_any_seeds or simulator.width == 1)

    def _new_order(self, n_episodes: int, n_starts: int) -> Order:
        runner = self._require_runner()
        stage = self._new_stage()._replace(n_starts=n_starts)
        chooser = self.policy.mixture(stage).starts if stage.n_starts > 1 or stage.foresees else None
        n_seeds = 1 if chooser is None else chooser.n_candidates
        entropy = self.arguments.seed
        simulator = runner.problem.env.simulator
        sizes, seeds = self.reset_seeds.in_waves(entropy, simulator, n_episodes, n_seeds)
        first, self.episodes_started = self.episodes_started, self.episodes_started + n_episodes
        return Order(stage, entropy, first, self.schedule.level, sizes, seeds, None, simulator.has_separable_waves)

    def _next_batch(self, budget: Budget, brisk: bool = False) -> int:
        n_episodes = budget.next_batch(self._batch_size(), brisk)
        return n_episodes if self.settings.episodes_per_batch else min(n_episodes, self._most_episodes())

    def _most_episodes(self) -> int:
        """That fit the memory."""
        layout = self.identity.layout
        return most_episodes(self._usual_length(), self.policy.n_inputs + layout.n_normals + layout.n_choices)

    def _batch_size(self) -> int | None:
        """None sizes it to the budget. A wide action loses modes unseen on small batches, so it never gets them."""
        largest = BATCH_SIZES[-1] if is_wide(self.identity.layout.n_normals) else None
        return self.settings.episodes_per_batch or largest

    def _is_common(self) -> bool:
        """Also true until a few episodes have been counted, which are therefore the nominal's alone."""
        record = self.record
        is_early = record.n_episodes < LEAST_BATCH and not self.settings.episodes_per_batch
        return bool(record.is_nominal.all()) and (is_early or record.n_failures >= COMMON_EVENT * record.n_episodes)

    def _may_climb(self) -> bool:
        """A family that needs every batch explores by itself, and would be misled by a chain's episodes."""
        is_on = self.settings.climb and self.settings.level_rule == "weighted"
        return is_on and not self.policy.needs_every_batch

    def _learns_from_elites_alone(self) -> bool:
        """Else it needs a fair sample of all episodes."""
        return False

    def _may_skip(self, budget: Budget) -> bool:
        """Never where the user has set the episodes between two updates."""
        needed = self.settings.episodes_per_batch or self.policy.needs_every_batch
        return not needed and may_skip(self.record, budget.is_confirming)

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
                fresh.add(self._draw_batch(min(left, FROZEN_BATCH, self._most_episodes()), FRESH).batch)
            fresh.problem_changed = runner.changed()
            runner.end()
            inherit(fresh, self.record, self.settings.probe)
            self._note_findings(fresh)
        return estimate_from(fresh, "n_episodes", confidence)
