"""When the onset joins the mixture or leaves it, and the networks of its burst."""

import copy
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch as th
from torch import nn

from algorithms.estimation.weights import capped_weights
from algorithms.proposals.controls import preference_losses, preference_network
from algorithms.proposals.networks import MaskedEnsemble
from algorithms.proposals.onset.fit import Posterior, tilt_losses
from algorithms.proposals.onset.gauge import Gauge
from algorithms.proposals.onset.sampler import OnsetSampler
from algorithms.proposals.onset.stretches import Stretches
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.specialist import Specialist
from algorithms.proposals.tilt import Proposal, Tilt, TiltSampler, spread_components
from algorithms.training.optimiser import Lesson, Update
from algorithms.training.orders import Stage

LONG_HORIZON = 150  # steps, from which a tilt of every step is seldom of any use
LEAST_HORIZON = 30  # in fewer a burst is most of the episode
FIRST_WINDOW = 200  # steps before a crossing; it doubles while the bursts are longer
FADING = 0.5  # of the earlier stretches' weight, each time that the level rises
NEXT_LEVEL = 0.7  # the quantile of the elites' scores that half the bursts go on to, or a coarse score would stall
LEAST_SHARE = 0.15  # below it the other proposals have won
WORTHWHILE_SHARE = 0.4  # in episodes that are not long; with less it gains too little for its time
TRIAL_BATCHES = 6  # before that is asked of it, since the tilt has had the whole climb to learn
WIDTH = 32
RATE = 1e-2
N_ROWS, N_STEPS, FIRST_ROUNDS = 2_048, 40, 3
STRETCH = "stretches."


class Burst(nn.Module):
    """A tilt, and preferences among the controls where those are tilted."""

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__()
        generator = th.Generator().manual_seed(seed)
        form = replace(policy.form, edges=False)
        network = MaskedEnsemble(1, [policy.n_inputs, WIDTH, WIDTH, form.n_outputs], nn.SiLU, generator, zero=True)
        self.proposal = Proposal(network, Tilt(form, 1, generator))
        spread_components(self.proposal, generator)
        self.preferences: Any = None
        if form.channel.control_size:
            self.preferences = preference_network(MaskedEnsemble, 1, policy.n_inputs, generator)

    def hide(self, columns: np.ndarray) -> None:
        for network in self.modules():
            if isinstance(network, MaskedEnsemble):
                network.mask.copy_(th.from_numpy(~columns)[:, None])


class OnsetFamily(Specialist):
    name = "onset"

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        self.learning = Burst(policy, seed + 6)
        self.average = copy.deepcopy(self.learning).requires_grad_(False)
        self.optimizer = th.optim.Adam(self.learning.parameters(), fused=True)

    @classmethod
    def suits(cls, policy: Any) -> bool:
        return policy.form.specialist and not policy.form.is_all_held

    @property
    def has_joined(self) -> bool:
        return "chances" in self.fitted

    @property
    def stretches(self) -> Stretches | None:
        if STRETCH + "lengths" not in self.fitted:
            return None
        return Stretches(**{one.name: self.fitted[STRETCH + one.name] for one in fields(Stretches)})

    def samplers(self, policy: Any, stage: Stage) -> list[Sampler]:
        if not self.has_joined:
            return []
        chances, gauge, goals = self.fitted["chances"], Gauge(*self.fitted["gauge"]), self.fitted["goals"]
        return [OnsetSampler(self._burst(policy), policy.form.layout, chances, gauge, goals)]

    def _burst(self, policy: Any) -> Any:
        tilt = TiltSampler(self.average.proposal, 0, policy.standardizer.frozen(), 0.0)
        if self.average.preferences is None or not policy.controls.active:
            return tilt
        return policy.controls.resampler(policy, tilt, self.average.preferences.frozen(0))

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> None:
        super().observe(lesson, batch)
        if lesson.record.n_batches == 1:  # what is kept so far may be of another problem, through `set_parameters`
            self.fitted = {}
        if self.has_joined:
            self.fitted["n_batches"] = np.array(self.fitted.get("n_batches", 0) + 1)
            if self.share < self._least_share():
                self.rest(lesson)
        self.note_efficiency(lesson, batch)
        if lesson.has_level and not self.is_resting(lesson) and (self.has_joined or self._may_help(lesson, batch)):
            self._gather(lesson, batch)

    def _may_help(self, lesson: Lesson, batch: WeighedBatch) -> bool:
        """Where episodes are not long, the other proposals climb as well, and it waits for the threshold."""
        horizon, schedule = batch.rollouts.lengths.max(), lesson.schedule
        has_arrived, has_table = schedule.level >= schedule.threshold, lesson.policy.needs_every_batch
        is_wanted = self.is_needed and has_arrived and not has_table
        return bool(horizon >= (LEAST_HORIZON if is_wanted else LONG_HORIZON))

    def _least_share(self) -> float:
        is_judged = self.fitted["horizon"] < LONG_HORIZON and self.fitted["n_batches"] >= TRIAL_BATCHES
        return WORTHWHILE_SHARE if is_judged else LEAST_SHARE

    def _gather(self, lesson: Lesson, batch: WeighedBatch) -> None:
        """From the elites of the level that the batch was drawn for."""
        data, fitted, schedule = batch.rollouts, self.fitted, lesson.schedule
        if not Gauge(*fitted.get("gauge", ())).gain:
            fitted["gauge"] = np.array(gauge := Gauge.of(data, schedule.threshold))
            if gauge.gain:  # the earlier stretches ended with their episodes
                self.fitted = fitted = {"gauge": fitted["gauge"]}
        last_rung = np.append(-np.inf, schedule.ladder[:-1, 0])[-1:]
        earlier = min(float(fitted.get("goals", last_rung)[0]), schedule.level)
        fitted["goals"] = np.unique([schedule.level, _next_level(lesson)])
        fitted["horizon"] = np.maximum(fitted.get("horizon", 0), np.array(data.lengths.max()))
        if not len(elite := np.flatnonzero(data.scores > earlier)):
            return
        window = int(fitted.setdefault("window", np.array(min(FIRST_WINDOW, fitted["horizon"] // 3))))
        new = Stretches.of(data.take(elite), Gauge(*fitted["gauge"]), schedule.level, window)
        if (old := self.stretches) is not None:
            new = Stretches.join([old.faded(FADING if schedule.level > earlier else 1.0), new])
        fitted |= {STRETCH + name: array for name, array in new.latest().arrays().items()}

    def fit(self, update: Update) -> None:
        if (stretches := self.stretches) is None:
            return
        horizon = int(self.fitted["horizon"])
        for burst in (self.learning, self.average):
            burst.hide(stretches.monotone_columns())
        n_effective = stretches.masses.sum() ** 2 / (stretches.masses @ stretches.masses)
        for _ in range(1 if self.has_joined else FIRST_ROUNDS):
            chances = self.fitted.get("chances", np.full(horizon, 1 / horizon))
            posterior = Posterior.of(stretches, self._burst(update.policy), chances, update)
            self._fit_burst(update, posterior)
            self.fitted["chances"] = posterior.chances(horizon, n_effective)
        if posterior.begins_before(int(self.fitted["window"])):
            self.fitted["window"] = np.minimum(2 * self.fitted["window"], np.array(horizon))

    def _fit_burst(self, update: Update, posterior: Posterior) -> None:
        learning, average, rate = self.learning, self.average, RATE * update.decay()
        rows = posterior.rows(N_STEPS, N_ROWS, update.rng)
        losses = tilt_losses(update, learning.proposal, posterior.stretches, rows)
        update.descend_apart(self.optimizer, learning.proposal, average.proposal, losses, rate)
        if (burst := self._burst(update.policy)).resamples:
            losses = preference_losses(update, learning.preferences, [burst], posterior.stretches, rows)
            update.descend_apart(self.optimizer, learning.preferences, average.preferences, losses, rate)


def _next_level(lesson: Lesson) -> float:
    schedule, data = lesson.schedule, lesson.buffer.data
    if not (elite := data.scores > schedule.level).any():
        return schedule.level
    order = np.argsort(data.scores[elite])
    place = capped_weights(data.log_weights[elite])[order].cumsum().searchsorted(NEXT_LEVEL)
    return min(float(data.scores[elite][order[place]]), schedule.threshold)
