"""The rounds of a run with a surrogate.

play wide episodes on the simulator
for a few rounds:       fit the surrogate; train the proposal on it; play where the surrogate matters most
while the budget lasts: fit; train; draw a batch on the simulator; count it, with its twins as a control variate
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from algorithms.detours.playing import generator_for, waves_for
from algorithms.estimation.control import Control
from algorithms.estimation.record import Batch
from algorithms.multifidelity.exploring import Wide, failing_scale, just_inside, unexplained
from algorithms.multifidelity.training import Trainer
from algorithms.proposals.mixture import Mixture, Role
from algorithms.proposals.plan import BatchPlan
from algorithms.run.episodes import Episodes, RealEpisodes, Wave
from algorithms.simulation.collector import FrozenMixture, with_starts
from algorithms.simulation.continuity import cut_off_noted
from algorithms.surrogates.interface import SurrogateRunner
from algorithms.surrogates.opening import open_surrogate
from algorithms.surrogates.real_data import RealData
from algorithms.training.budget import Budget
from algorithms.training.chains import Chains, Move
from algorithms.training.orders import RUN

LEAST_BUDGET, LEAST_FURTHER = 50, 10  # real episodes, for a run and for more of one
PLANNED = (LEAST_BUDGET, 600)  # the limits on the budget that the shares below are of
OPEN_ENDED = (300, 3_000)  # under an error target alone: what stands for the budget, and the most episodes
N_NOMINAL = 2  # the first episodes; a problem that cannot be learned is refused after them
WIDE_SHARE, FIRST_SCALES, SCALE_SPREAD = 0.2, (1.5, 4.0), 1.2  # a third at those scales, the rest about a tuned one
INSIDE_SHARE = 0.04
BATCH_SHARE, BATCH_GROWTH = 0.25, 0.5  # of the budget; or that share of the episodes counted so far
LAST_REFINEMENT = 0.6  # of any limit; the rest must count
START_CANDIDATES = 16  # reset seeds for an episode, whose starts the surrogate foresees
N_CANDIDATES = 5_000  # of the surrogate's episodes, among which the most doubtful are played
TOO_FEW = "With a surrogate, total_episodes counts the simulator's episodes, probes too, and must be at least {}."
UNEXPLAINED = (
    "The simulator failed or crashed in {} that the surrogate calls safe and the proposal did not draw, so a way to "
    'fail may be missing, and the estimate too low. failures(kind="unexplained") lists them. {}'
)
ADVICE = {True: "More episodes fit the surrogate to them.", False: "Add that way to fail to the surrogate."}
Turns = Iterator[Episodes | None]


class SurrogateLoop:
    """A turn is one real episode, or the work that ends a round, so that a checkpoint can follow each."""

    is_mid_round = False

    def __init__(self, model: Any, budget: Budget) -> None:
        self._model = model
        self._budget = budget
        self._real = model._require_runner()
        if budget.has_only_target:
            budget.episodes = OPEN_ENDED[1]
        least = LEAST_BUDGET + self._real.n_unbilled if self._data.episodes is None else LEAST_FURTHER
        if budget.episodes < least:
            raise ValueError(TOO_FEW.format(least))
        self._surrogate = open_surrogate(model.arguments.surrogate, self._real.problem)
        self._turns = self._rounds()
        try:
            self._runner = SurrogateRunner(self._real, self._surrogate)
            if not self._surrogate.learns:  # a broken one must show before the simulator is paid
                rng = np.random.default_rng(0)
                self._runner.play(Wide(np.ones(1), 0, False), self._runner.waves(np.zeros(1, int), rng), strictly=True)
        except BaseException:
            self.close()
            raise

    def turn(self) -> Episodes | None:
        try:
            return next(self._turns)
        finally:
            self._settle_accounts()

    def finish(self) -> None:
        self._settle_accounts()

    def close(self) -> None:
        self._real.end()
        self._turns.close()
        self._surrogate.close()

    @property
    def _data(self) -> RealData:
        return self._model.real_data

    def _settle_accounts(self) -> None:
        record = self._model.record
        n_episodes, n_steps = self._real.bill()
        record.n_uncounted += n_episodes
        record.n_uncounted_steps += n_steps
        record.n_surrogate_episodes += self._runner.n_episodes
        self._runner.n_episodes = 0

    def _rounds(self) -> Generator[Episodes | None]:
        data, surrogate = self._data, self._surrogate
        self._settle_accounts()
        self._runner = SurrogateRunner(self._real, surrogate)  # of the problem as `learn` has found it
        self._trainer = Trainer(self._model, self._runner, self._budget.seconds)
        if RUN in self._model.owed:
            self._fit()
            yield from self._counted_round()
        elif data.paid:
            self._end_round(is_wide=not data.n_rounds)
        while True:
            yield None  # between two rounds, the run may stop
            if self._n_left() <= 0:
                self._model.record.problem_changed |= self._real.changed()
            elif data.n_wide < self._share(WIDE_SHARE) and not data.n_rounds:
                yield from self._wide_round()
            elif not data.n_rounds:
                yield from self._inside_round()
            elif data.n_rounds <= surrogate.n_refinements and self._can_refine():
                yield from self._refining_round()
            else:
                self._fit()
                self._trainer.follow_the_fit()
                yield from self._counted_round()

    # The budget

    def _n_left(self) -> float:
        return self._budget.episodes - self._budget.episodes_done - self._real.n_closing

    def _share(self, share: float) -> int:
        expected = OPEN_ENDED[0] if self._budget.has_only_target else self._budget.expected_episodes()
        return max(1, round(share * np.clip(expected, *PLANNED)))

    def _can_refine(self) -> bool:
        return self._n_left() > self._share(BATCH_SHARE) and max(self._budget.share_used().values()) < LAST_REFINEMENT

    def _afforded(self, n_episodes: int) -> int:
        return int(min(self._budget.next_batch(n_episodes), self._n_left(), self._model._most_episodes()))

    # Rounds that do not count

    def _wide_round(self) -> Turns:
        model, data = self._model, self._data
        rng, n_wanted = generator_for(model), self._share(WIDE_SHARE)
        if data.n_wide >= N_NOMINAL:
            self._fit()
        if data.n_wide < N_NOMINAL:
            scales = np.ones(N_NOMINAL - data.n_wide)
        elif data.n_wide < n_wanted // 3:
            scales = np.geomspace(*FIRST_SCALES, n_wanted // 3 - data.n_wide)
        else:
            scales = failing_scale(self._runner, rng) * SCALE_SPREAD ** rng.uniform(-1, 1, n_wanted - data.n_wide)
        wide = Wide(scales[: self._afforded(len(scales))], self._report_size, may_crash=data.n_wide >= N_NOMINAL)
        yield from self._play(wide, waves_for(model, np.arange(len(wide.scales)), None, rng))
        if not wide.may_crash:
            model.failure_store.add_nominal(data.this_round())
        self._end_round(is_wide=True)

    def _inside_round(self) -> Turns:
        rng, episodes = generator_for(self._model), self._usable()
        failed = np.flatnonzero(episodes.scores > self._model.record.threshold)
        self._data.n_rounds = 1
        if len(failed) and self._model.identity.layout.n_normals:
            self._fit()
            chosen = rng.permutation(failed)[: self._afforded(self._share(INSIDE_SHARE))]
            if len(chains := just_inside(self._runner, episodes.take(chosen), rng)):
                yield from self._play_again(chains, rng)
                self._end_round()

    def _refining_round(self) -> Turns:
        model, surrogate = self._model, self._surrogate
        self._fit()
        self._trainer.follow_the_fit()
        rng, mixture = generator_for(model), model.policy.mixture(model._new_stage())
        size = self._afforded(self._share(surrogate.refinement_share))
        self._data.n_rounds += 1
        if surrogate.interpolates:
            candidates, log_weights = self._trainer.sample(mixture, N_CANDIDATES, rng)
            keys = log_weights + np.log(surrogate.doubts(candidates) + 1e-300) + rng.gumbel(size=len(candidates))
            chains = Chains.at(candidates, candidates.seeds, rng).take(np.argsort(-keys)[:size])
            yield from self._play_again(chains, rng)
        else:
            yield from self._play(mixture, waves_for(model, BatchPlan(mixture, size).members(), None, rng))
            self._data.is_surprised = len(self._unexplained(self._data.this_round(), rng)) > 0
        self._end_round()

    def _play_again(self, chains: Chains, rng: np.random.Generator) -> Turns:
        move = Move(chains, 0.0, self._report_size, may_crash=True)
        return self._play(move, waves_for(self._model, np.arange(len(chains)), chains.seeds, rng))

    def _play(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Turns:
        self._model.episodes_started += sum(len(wave.seeds) for wave in waves)
        return self._pay(mixture, waves)

    def _pay(self, mixture: FrozenMixture, waves: Sequence[Wave]) -> Turns:
        record, data = self._model.record, self._data
        self.is_mid_round = True
        chosen = [with_starts(self._surrogate.simulator, mixture, one) for one in waves]
        of_starts = {wave.first_episode: log_ratios for wave, log_ratios in chosen}
        unpaid = [wave for wave, _ in chosen if wave.first_episode not in data.paid]
        for wave, episodes in self._real.each(mixture, unpaid):
            data.paid[wave.first_episode] = replace(episodes, start_log_ratios=of_starts[wave.first_episode])
            if isinstance(mixture, Mixture):
                data.proposed = np.append(data.proposed, episodes.seeds[mixture.roles[wave.members] <= Role.LEARNED])
            record.n_uncounted += len(episodes)
            record.n_uncounted_steps += episodes.n_steps
            yield episodes

    def _end_round(self, is_wide: bool = False) -> None:
        self._data.n_wide += self._data.n_paid * is_wide
        self._data.end_round()
        self.is_mid_round = False

    # The surrogate

    @property
    def _report_size(self) -> int:
        return sum(self._model.policy.form.channel)

    def _usable(self) -> Episodes:
        """Where a crash would stop the run, one far out is no failure to learn from."""
        episodes: Any = self._data.episodes
        return episodes if self._real.rules.bound_errors else episodes.take(np.flatnonzero(~episodes.undecided))

    def _fit(self) -> None:
        episodes = self._usable()
        self._surrogate.fit(episodes, self._runner, generator_for(self._model))
        may_choose = self._real.problem.env.simulator.takes_any_seeds and self._runner.foresees_starts(episodes)
        n_starts = (self._model.settings.start_candidates or START_CANDIDATES) if may_choose else 1
        self._runner.rules = self._runner.rules._replace(n_starts=n_starts)

    def _unexplained(self, episodes: Episodes, rng: np.random.Generator) -> Episodes:
        return unexplained(self._runner, episodes, self._data.proposed, rng)

    # Rounds that count

    def _counted_round(self) -> Turns:
        model, data, record = self._model, self._data, self._model.record
        size = max(self._share(BATCH_SHARE), round(BATCH_GROWTH * record.n_episodes))
        size = self._afforded(size if self._n_left() >= 1.5 * size else 2 * size)
        order = model._owe(RUN, size, self._runner.rules.n_starts)
        plan = model.plan
        with cut_off_noted(model.run, self._real):
            yield from self._pay(plan.mixture, order.waves(plan.members()))
        rng, episodes = generator_for(model), data.this_round()
        twins = self._runner.twin_scores(episodes, rng)
        share = len(episodes) / max(self._share(1.0) - record.n_uncounted + len(episodes), len(episodes))
        expected, doubted, warnings = self._trainer.probabilities(episodes, share, plan.mixture, rng)
        missed = self._unexplained(Episodes.join([*filter(None, [data.episodes]), episodes]), rng)
        if len(missed):
            number = "an episode" if len(missed) == 1 else f"{len(missed)} episodes"
            warnings.insert(0, UNEXPLAINED.format(number, ADVICE[self._surrogate.learns]))
        log_weights = plan.weigh(episodes, rng).rollouts.log_weights
        undecided = np.flatnonzero(episodes.undecided)
        batch = Batch(episodes.scores, log_weights, episodes.n_steps, record.threshold, False, undecided)
        batch = batch._replace(control=Control(twins, expected, doubted), surrogate_warning=next(iter(warnings), ""))

        record.surrogate_warnings = tuple(warnings)
        model.failure_store.set_unexplained(missed)
        data.is_surprised = bool(np.isin(missed.seeds, episodes.seeds).any())
        model._record_in_run(RealEpisodes(episodes), batch)
        record.n_uncounted -= data.n_paid
        record.n_uncounted_steps -= data.n_paid_steps
        self._end_round()
