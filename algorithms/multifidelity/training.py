"""The usual loop, run on the surrogate; and the surrogate's own probability, from the proposal that this gives."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from algorithms.estimation.estimator import estimate_from, lasting_doubts
from algorithms.estimation.record import Batch, Record
from algorithms.proposals.mixture import Mixture
from algorithms.proposals.plan import BatchPlan
from algorithms.run.episodes import Episodes
from algorithms.surrogates.interface import SurrogateRunner
from algorithms.training.budget import Budget
from algorithms.training.climb import Climb

STEPS, EPISODES = 500_000, (3_000, 10_000)  # of a full training, and the limits on its episodes
PRECISION = 0.005  # of the surrogate's own probability, over a whole run
ESTIMATING = (2.0, 100_000)  # the most for that: times a training's steps, and episodes
LEAST_ESTIMATE = 2_000  # episodes for one round; fewer would show no heavy tail
LEAST_DOUBT = 0.023  # two deviations, as in AK-MCS; further out the posterior's tail is only its prior's
SHORT_SHARE = 0.125  # of a full training, after a new fit
MAX_CHANGE = 3.0  # the factor on the surrogate's probability, beyond which the old proposal may not suit the new fit
MAX_RESTARTS = 2
POOR_VARIANCE = 40.0  # of an episode, relative; the first training is then doubled, in place of one restart
TIME_SHARE = 0.25  # of a limit on seconds, for one training
ON_THE_SURROGATE = "On the surrogate, where surrogate_episodes= sets the number of episodes: "


class Trainer:
    def __init__(self, model: Any, runner: SurrogateRunner, seconds: float) -> None:
        self._model = model
        self._runner = runner
        self._seconds = TIME_SHARE * seconds if seconds < math.inf else None

    @property
    def _length(self) -> float:
        return float(self._model.real_data.episodes.lengths.mean())

    def _size(self, limits: tuple[float, float] = EPISODES) -> int:
        return self._model.settings.surrogate_episodes or int(np.clip(STEPS / self._length, *limits))

    def follow_the_fit(self) -> None:
        """Briefly, unless the new fit may fail in ways that the proposal cannot find from where it is."""
        data, full = self._model.real_data, self._size()
        if data.probability < 0 or self._length == 1:  # at one step, a full training takes only seconds
            self._train(full, afresh=data.probability >= 0)
            if data.variance > POOR_VARIANCE and self._length > 1:
                data.n_restarts += 1
                self._train(full, afresh=False)
            return
        may_restart = data.probability > 0 and data.n_restarts < MAX_RESTARTS
        if not (may_restart and data.is_surprised and self._runner.surrogate.learns):
            before = data.probability
            self._train(math.ceil(full * (SHORT_SHARE if before else 2 * SHORT_SHARE)), afresh=False)
            if not may_restart or 1 / MAX_CHANGE < data.probability / before < MAX_CHANGE:
                return
        data.n_restarts += 1
        self._train(full, afresh=True)

    def _train(self, n_episodes: int, afresh: bool) -> None:
        model, data = self._model, self._model.real_data
        if afresh:
            model._start_afresh(model.policy.form)
            model.policy.nominal = self._runner.problem.nominal
            data.doubts = ()
        model.climb = Climb()
        with self._on_the_surrogate(), self._runner.surrogate.on_its_own():
            record = model.record
            budget = Budget(None, n_episodes, None, self._seconds)
            budget.start(model.run, self._length)
            while budget.stop_reason() is None:
                model._iterate(budget)
        # A heavy tail is judged anew on the episodes that estimate the surrogate, but they cannot show a lost mode.
        kept = (one for one in lasting_doubts(record) if one.until_episodes == math.inf or one in record.doubts)
        data.doubts = tuple(dict.fromkeys((*data.doubts, *kept)))
        mean = record.mean()
        data.probability = mean.value if record.arrived.any() or record.is_nominal.all() else 0.0
        data.variance = max(record.n_episodes / max(mean.effective_size, 1.0) - 1, 0.0)

    @contextmanager
    def _on_the_surrogate(self) -> Iterator[None]:
        """With a run of its own, which is thrown away: no episode of a surrogate may reach the real one."""
        model, connection = self._model, self._model._connection
        kept = model.run, connection.runner, model._owed
        try:
            model.run, connection.runner, model._owed = model._new_run(model.identity), self._runner, {}
            model.mean_length = self._length
            yield
        finally:
            model.run, connection.runner, model._owed = kept

    def sample(
        self, mixture: Mixture, n_episodes: int, rng: np.random.Generator, seeds: np.ndarray | None = None
    ) -> tuple[Episodes, np.ndarray]:
        """Episodes of the surrogate, and their log-weights."""
        plan = BatchPlan(mixture, n_episodes)
        with self._runner.surrogate.on_its_own():
            episodes = self._runner.play(mixture, self._runner.waves(plan.members(), rng, seeds))
        return episodes, plan.weigh(episodes, rng).rollouts.log_weights

    def probabilities(
        self, real: Episodes, share: float, mixture: Mixture, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The surrogate's own, and its doubts, for each real episode from a group of its own; and any warnings.

        :param share: of the run's counted episodes, that these are.
        """
        model, n_real = self._model, len(real)
        most = ESTIMATING[0] * self._size((EPISODES[0], ESTIMATING[1] / ESTIMATING[0]))
        wanted = min(model.real_data.variance / PRECISION**2, most)
        n_each = math.ceil(max(share * wanted, min(LEAST_ESTIMATE, most)) / n_real)
        at_once = max(1, model._most_episodes() // n_real)
        record = Record(model.record.threshold, True, model.run.tuning)
        record.doubt(*model.real_data.doubts)
        level = record.threshold if model.real_data.probability > 0 else model.schedule.level  # a common event has none
        sums, doubts = np.zeros((2, n_real))
        for first in range(0, n_each, at_once):
            # At random, since each group needs every component of the mixture by its share.
            groups = rng.permutation(np.tile(np.arange(n_real), min(at_once, n_each - first)))
            seeds = None if self._runner.surrogate.has_own_starts else real.seeds[groups]
            episodes, log_weights = self.sample(mixture, len(groups), rng, seeds)
            record.add(Batch(episodes.scores, log_weights, episodes.n_steps, level, mixture.is_nominal))
            fails = episodes.scores > record.threshold
            sums += np.bincount(groups[fails], np.exp(log_weights[fails]), n_real)
            if self._runner.surrogate.interpolates:
                chances = self._runner.surrogate.doubts(episodes)
                doubted = ~fails & (chances > LEAST_DOUBT)
                doubts += np.bincount(groups[doubted], chances[doubted] * np.exp(log_weights[doubted]), n_real)
        return sums / n_each, doubts / n_each, [ON_THE_SURROGATE + one for one in estimate_from(record, "").warnings]
