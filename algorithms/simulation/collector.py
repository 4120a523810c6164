"""Runs whole episodes. It knows no algorithm: a frozen mixture makes the draws."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces

from algorithms.analysis.failures import Failure
from algorithms.run.episodes import N_EXTRA_COLUMNS, RETURN_COLUMN, STEP_COLUMN, Draw, Episodes, StartChooser, Wave
from algorithms.simulation import status
from algorithms.simulation.sending import EPISODE
from algorithms.simulation.simulators.base import Simulator
from algorithms.simulation.simulators.time_sharing import TimeSharedSimulator, fits
from algorithms.simulation.starts import choose_starts
from rare_gym.common.flat import action_bounds, shape_actions
from rare_gym.nominal import ActionDistribution, Nominal

MAX_ERROR_LENGTH = 200
BOUND_ADVICE = 'With on_error="bound" (--on-error bound) such an episode counts as a failure, and the run goes on.'

Listener = Callable[[int, int], None]  # hears how many steps have just been simulated, and how many episodes ended


class FrozenMixture(Protocol):
    """One whose episodes are no sample, and lie so far out that a crash is no fault, may also have `may_crash`."""

    @property
    def report_size(self) -> int:
        """Of the reports on the controller that it reads; 0 for none."""

    def start_choice(self, members: np.ndarray) -> tuple[StartChooser, np.ndarray] | None:
        """What chooses among starts, if anything, and for which of these members."""

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        """How to draw for a wave whose episodes follow these members of the mixture."""


class _Tick(NamedTuple):
    """One step of every running episode of a wave."""

    episodes: np.ndarray
    states: np.ndarray
    draws: np.ndarray
    actions: np.ndarray
    reports: np.ndarray
    log_ratios: np.ndarray
    plant_steps: np.ndarray


class _Conditional(NamedTuple):
    """What a nominal that depends on the state says of a tick's draws."""

    log_probs: np.ndarray
    log_densities: np.ndarray
    derivatives: np.ndarray


class Collector:
    """With `bound_errors`, an episode that raises or scores NaN is undecided. When `probing`, an endless one too."""

    def __init__(
        self,
        simulator: Simulator,
        nominal: Nominal,
        action_space: spaces.Space,
        step_limit: int,
        bound_errors: bool = False,
        probing: bool = False,
    ) -> None:
        self._bound_errors = bound_errors
        self._probing = probing
        self._given = self._simulator = simulator
        self._nominal = nominal
        self._action_space = action_space
        self._step_limit = step_limit
        self._is_timed = simulator.guard is not None
        self._low, self._high = action_bounds(action_space)

    def collect(self, mixture: FrozenMixture, waves: Sequence[Wave], listener: Listener | None = None) -> Episodes:
        self._listener = listener
        self._is_no_sample = self._probing or getattr(mixture, "may_crash", False)
        ticks: list[_Tick] = []
        conditionals: list[_Conditional] = []
        self._given.fill_idle_slots_by(self._usual_actions)
        waves, start_log_ratios = zip(*(with_starts(self._given, mixture, wave) for wave in waves), strict=True)
        endings = []
        for wave in waves:
            words = status.in_words(wave.first_episode, len(wave.seeds), wave.seeds[0])
            with status.running("a probe episode" if self._probing else words, self._is_timed):
                endings.append(self._run_wave(mixture, wave, ticks, conditionals))
        scores, final_observations, errors = map(np.concatenate, zip(*endings, strict=True))
        seeds = np.concatenate([wave.seeds for wave in waves])

        episodes, states, draws, actions, reports, log_ratios, plant_steps = map(
            np.concatenate, zip(*ticks, strict=True)
        )
        episodes -= waves[0].first_episode
        if conditionals:
            log_probs, log_densities, derivatives = map(np.concatenate, zip(*conditionals, strict=True))
        else:
            distribution = self._nominal.given(states[:1, :-N_EXTRA_COLUMNS])
            log_probs = distribution.log_probs
            log_densities = distribution.log_density(draws)
            derivatives = np.empty((len(draws), 0))

        lengths = np.bincount(episodes)
        order = np.empty(len(episodes), dtype=np.intp)
        order[(lengths.cumsum() - lengths)[episodes] + states[:, STEP_COLUMN].astype(np.intp)] = np.arange(len(order))
        return Episodes(
            lengths=lengths,
            states=states.take(order, axis=0),
            draws=draws.take(order, axis=0),
            actions=actions.take(order, axis=0),
            nominal_log_probs=log_probs[order]
            if conditionals
            else np.broadcast_to(log_probs, (len(order), *log_probs.shape[1:])),
            scores=scores,
            seeds=seeds,
            log_likelihoods=np.bincount(episodes, log_densities),
            final_observations=final_observations,
            errors=errors,
            reports=reports.take(order, axis=0),
            noted_log_ratios=log_ratios.take(order),
            start_log_ratios=np.concatenate(start_log_ratios),
            derivatives=derivatives[order],
            plant_steps=plant_steps[order],
        )

    def _run_wave(
        self, mixture: FrozenMixture, wave: Wave, ticks: list[_Tick], conditionals: list[_Conditional]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._simulator = self._given if fits(self._given, wave.seeds) else TimeSharedSimulator(self._given)
        draw = mixture.start_wave(wave.members, np.random.default_rng(wave.noise))
        slots = np.arange(len(wave.seeds))
        first_tick = len(ticks)
        observations = self._simulator.begin(wave.seeds)
        returns = np.zeros(len(slots))
        scores = np.empty(len(slots))
        final_observations = np.empty(observations.shape)
        errors = np.full(len(slots), "", dtype=object)
        if self._simulator.errors and not (self._bound_errors or self._is_no_sample):
            self._undecided(wave, min(self._simulator.errors), [], observations)
        reports = np.zeros((len(slots), mixture.report_size))
        for step in range(self._step_limit):
            states = np.empty((len(slots), observations.shape[1] + N_EXTRA_COLUMNS))
            states[:, :-N_EXTRA_COLUMNS] = observations
            states[:, STEP_COLUMN] = step
            states[:, RETURN_COLUMN] = np.where(np.isinf(returns), 0.0, returns)
            draws, log_ratios, actions = self._draw(draw, wave, slots, states, reports, conditionals)

            # A copy, since an environment may change its action in place.
            observations, rewards, ended = self._simulator.step(slots, actions.copy())
            status.note_step(self._is_timed)
            reports = self._reports(slots, mixture.report_size)
            logged = self._plant_steps(slots)
            ticks.append(_Tick(wave.first_episode + slots, states, draws, actions, reports, log_ratios, logged))
            with np.errstate(invalid="ignore"):
                returns = returns + rewards
            if (broken := np.isnan(returns)).any():
                so_far = ticks[first_tick:]
                errors[slots[broken]] = [self._undecided(wave, slot, so_far, observations) for slot in slots[broken]]
                returns[broken] = np.inf
                ended = ended | broken
            if self._listener is not None:
                self._listener(len(slots), int(ended.sum()))
            if ended.any():
                scores[slots[ended]] = returns[ended]
                final_observations[slots[ended]] = observations[ended]
                running = ~ended
                slots = slots[running]
                observations = observations[running]
                returns = returns[running]
                reports = reports[running]
                if not len(slots):
                    return scores, final_observations, errors
        if self._is_no_sample:
            scores[slots] = np.inf
            final_observations[slots] = observations
            errors[slots] = "It does not end"
            return scores, final_observations, errors
        raise RuntimeError(
            f"{_name(wave, slots[0])} had not ended after max_episode_steps={self._step_limit} steps, so it is neither "
            "safe nor failed. Give the problem a horizon (AdversarialWrapper's horizon=, or TimeLimit), "
            "or raise max_episode_steps=."
        )

    def _draw(
        self,
        draw: Draw,
        wave: Wave,
        slots: np.ndarray,
        states: np.ndarray,
        reports: np.ndarray,
        conditionals: list[_Conditional],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The draws, their log-ratios and the actions. In a separable wave, the absent get the first one's state."""
        rows: Any = slice(None)
        own = kept = rows
        if wave.is_separable and len(slots) < len(wave.members):
            own, rows = wave.offset + slots, np.zeros(len(wave.members), dtype=np.intp)
            rows[own], slots = np.arange(len(own)), np.arange(len(rows))
        if self._nominal.is_row_by_row:  # which is slow, and rounds alike in any batch
            seen = copy.copy(distribution := self._nominal.given(states[:, :-N_EXTRA_COLUMNS]))
            seen.log_probs = seen.log_probs[rows]
            draws, log_ratios = (part[own] for part in draw(slots, states[rows], seen, reports[rows]))
        else:
            distribution, kept = self._nominal.given(states[rows, :-N_EXTRA_COLUMNS]), own
            draws, log_ratios = draw(slots, states[rows], distribution, reports[rows])
        if self._nominal.state_dependent:
            found = distribution.log_probs, distribution.log_density(draws), distribution.derivatives(draws)
            conditionals.append(_Conditional(*(part[kept] for part in found)))
        return draws[kept], log_ratios[kept], self._actions(distribution, draws)[kept]

    def _actions(self, distribution: ActionDistribution, draws: np.ndarray) -> np.ndarray:
        return self.real_actions(distribution, draws)

    def real_actions(self, distribution: ActionDistribution, draws: np.ndarray) -> np.ndarray:
        actions = np.minimum(np.maximum(distribution.actions(draws), self._low), self._high)
        return shape_actions(self._action_space, actions)

    def _usual_actions(self, observations: np.ndarray) -> np.ndarray:
        """The nominal's medians and likeliest choices at each."""
        distribution = self._nominal.given(observations)
        n_normals, n_choices, _ = distribution.layout
        draws = np.zeros((len(observations), n_normals + n_choices))
        if n_choices:
            draws[:, n_normals:] = distribution.log_probs.argmax(axis=-1)
        return self._actions(distribution, draws)

    def _reports(self, slots: np.ndarray, size: int) -> np.ndarray:
        """NaN where none is reported, or one of another size."""
        if not size:
            return np.empty((len(slots), 0))
        reported = self._simulator.reports(slots)
        if isinstance(reported, np.ndarray) and reported.shape[1] == size:
            return reported
        missing = np.full(size, np.nan)
        return np.array([one if one is not None and len(one) == size else missing for one in reported])

    def _plant_steps(self, slots: np.ndarray) -> np.ndarray:
        return self._given.plant_steps(slots) if self._given.logs_plants else np.empty((len(slots), 0))

    def _undecided(self, wave: Wave, slot: int, ticks: list[_Tick], latest: np.ndarray) -> str:
        """Why an episode has no score, where that is allowed. Otherwise the exception holds the episode."""
        error = self._simulator.errors.get(slot)
        self._simulator.distrust(int(slot))
        why = "The score is NaN" if error is None else f"{type(error).__name__}: {error}"[:MAX_ERROR_LENGTH]
        if (self._bound_errors or self._is_no_sample) and (error is None or self._simulator.survives_errors):
            return why
        where = f"{_name(wave, slot)}, step {len(ticks)}"
        if error is None:
            error = ValueError(
                f"The score is NaN in {where}, or masked. It cannot count as safe: make the environment give a number "
                f"there, above the threshold if a diverged simulation is a failure. {BOUND_ADVICE}"
            )
        else:
            error.add_note(f"Raised in {where}. {BOUND_ADVICE}")
        vars(error)[EPISODE] = self._crashed(wave, slot, ticks, latest, why)
        raise error

    def _crashed(self, wave: Wave, slot: int, ticks: list[_Tick], latest: np.ndarray, why: str) -> Failure:
        """It has no weight. A reset that raised is recorded with one step, as in a batch that goes on."""
        if ticks:
            rows = [(tick, tick.episodes.searchsorted(wave.first_episode + slot)) for tick in ticks]
            seen = np.array([tick.states[row, :-N_EXTRA_COLUMNS] for tick, row in rows] + [latest[rows[-1][1]]])
            actions = np.array([tick.actions[row] for tick, row in rows])
        else:
            seen, actions = latest[[slot, slot]], self._usual_actions(latest[[slot]])
        return Failure(seen, actions, np.inf, np.nan, np.nan, int(wave.seeds[slot]), why)


def with_starts(simulator: Simulator, mixture: FrozenMixture, wave: Wave) -> tuple[Wave, np.ndarray]:
    """The wave with the seeds that it has chosen, and their log-ratios."""
    if wave.candidates is None or (choice := mixture.start_choice(wave.members)) is None:
        return wave, np.zeros(len(wave.seeds))
    seeds, log_ratios = choose_starts(simulator, choice[0], wave.candidates, choice[1], wave.noise_for(0))
    return wave._replace(seeds=seeds, candidates=None), log_ratios


def _name(wave: Wave, slot: int) -> str:
    return status.in_words(wave.first_episode + slot, 1, wave.seeds[slot])
