"""Keeps the table up to date, and says how much probability it may still be missing."""

from dataclasses import replace
from typing import Any

import numpy as np

from algorithms.estimation.doubts import Doubt
from algorithms.estimation.record import Findings
from algorithms.proposals.plan import WeighedBatch
from algorithms.proposals.sampler import Sampler
from algorithms.proposals.specialist import Specialist
from algorithms.proposals.tabular.chain import Chain
from algorithms.proposals.tabular.cuts import cuts_for
from algorithms.proposals.tabular.moves import Moves, n_choice_moves
from algorithms.proposals.tabular.sampler import TabularSampler
from algorithms.proposals.tabular.transitions import Transitions, find_clocks
from algorithms.proposals.tilt import TiltForm
from algorithms.training.buffers import Rollouts
from algorithms.training.optimiser import Lesson
from algorithms.training.orders import Stage

MAX_MOVES = 64  # each must be tried at each state
MAX_NORMALS = 6  # with two cells each, they make as many
RECUT_GROWTH = 1.5  # of the episodes between two searches for cuts
SAME_CUT = 0.05  # deviations; a cut that moves less leaves the counts nearly right
MAX_STATES = 8_192  # more than a run's explorers can try
MAX_ENTRIES = 2_000_000  # bounds memory, and a saved file
MAX_WORK = 30_000_000  # bounds a fit to about the network's time
MIN_VISITS = 4.0  # steps for each state, or the states do not recur
RECENT_SHARE = 0.3  # of the steps: what they added to the known probability may be missing once more
REFIT_GROWTH = 1.1  # of the steps counted between two fits; fewer new ones change little
LEAST_MERGING = 0.1  # of the states, reached from several others; where paths only branch, a table adds nothing
LEAST_PLACES = 10  # fewer states are a few modes or flags, with no routes among them to lose
LEAST_DECIDED = 0.95  # of the failures, by their last state and move, where the score so far is left out
GIVEN_UP = "given_up"
UNSCORED = "unscored"  # the score so far is left out; it holds the merging share from before
TOO_MANY_STATES = f"over {MAX_STATES:,} states"
NETWORK_ALONE = "The network alone can miss small routes to failure unseen, and the estimate may be too low."
TABLE_GIVEN_UP = (
    f"The table of transitions was given up, since the problem has {{}}. {NETWORK_ALONE} Leave out of the observation "
    "what does not bear on failure, let the score so far take fewer values, or shorten the episodes."
)
NO_TABLE = Doubt(
    f"The states recur, as on a grid, but this model has no table of transitions. {NETWORK_ALONE} Make a new model "
    "with specialist=True and tilt=True, which are the defaults.",
    of_proposal=False,
)
N_EPISODES_FOR_MERGING = 250  # the latest; enough for a grid's paths to meet


class TabularFamily(Specialist):
    """It keeps the `Transitions`, and two sets of the `Chain`'s values: the proposal's and the explorer's."""

    name = "tabular"

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        self._has_normals = policy.form.layout.n_normals > 0

    @classmethod
    def suits(cls, policy: Any) -> bool:
        return policy.form.specialist and _has_few_moves(policy.form)

    @classmethod
    def doubts_if_off(cls, lesson: Lesson) -> tuple[Doubt, ...]:
        form = lesson.policy.form
        return (NO_TABLE,) if not form.specialist and _has_few_moves(form) and _paths_meet(lesson) else ()

    @property
    def needs_every_batch(self) -> bool:
        """Any may hold a new route to failure."""
        return not self._has_normals or "cuts" in self.fitted

    def samplers(self, policy: Any, stage: Stage) -> list[Sampler]:
        if "values" not in self.fitted:
            return []
        moves = self._moves(policy.form, self.fitted["clocks"])
        uniform_rate = stage.uniform_rate(policy.form.layout)
        return [TabularSampler(moves, self.fitted, one, uniform_rate) for one in self.fitted["values"]]

    def _moves(self, form: TiltForm, clocks: np.ndarray) -> Moves:
        return Moves(form, clocks, self.fitted["cuts"]) if "cuts" in self.fitted else _uncut(form, clocks)

    def observe(self, lesson: Lesson, batch: WeighedBatch) -> Findings | None:
        """It needs no elites, and so helps to find the first."""
        super().observe(lesson, batch)
        if lesson.record.n_batches == 1:  # what is counted so far may be of another problem, through `set_parameters`
            self.fitted = {}
        return None if GIVEN_UP in self.fitted else self._count(lesson, batch.rollouts)

    def _count(self, lesson: Lesson, batch: Rollouts) -> Findings | None:
        if self._has_normals and not self._cut(lesson):
            return self._shrink(lesson, batch, 0.0, TOO_MANY_STATES)
        if self._has_normals and "cuts" not in self.fitted:
            return None
        counts = self._counts_with(batch, lesson)
        if len(counts.keys) > MAX_STATES:
            return self._shrink(lesson, batch, counts.merging_share, TOO_MANY_STATES)
        chain = Chain(counts)
        decided = chain.decided_share(lesson.schedule.threshold) if UNSCORED in self.fitted else 1.0
        if chain.n_entries > MAX_ENTRIES or chain.work > MAX_WORK or decided < LEAST_DECIDED:
            return self._shrink(lesson, batch, counts.merging_share, "too many states and steps")
        self.fitted = self.fitted | counts._asdict()
        if counts.n_steps < MIN_VISITS * len(counts.keys) or np.isnan(decided):
            self.fitted.pop("values", None)
            return None
        known = [lesson.schedule.level, len(counts.keys), len(counts.onward), chain.n_tried]
        if "values" in self.fitted:
            *known_then, n_steps = self.fitted["fitted_to"]
            if known == known_then and 1 <= counts.n_steps / n_steps < REFIT_GROWTH:
                return None
        self.fitted["fitted_to"] = np.array([*known, counts.n_steps])
        return self._fit_values(chain, counts.n_steps, lesson)

    def _cut(self, lesson: Lesson) -> bool:
        """Find the normals' cells, or place their edges more finely. False if no table can hold the states."""
        if lesson.record.n_episodes < RECUT_GROWTH * self.fitted.get("cut_at", 0):
            return True
        self.fitted["cut_at"] = np.array(lesson.record.n_episodes)
        data, clocks = self._as_counted(lesson.buffer.data, lesson)
        uncut = _uncut(lesson.policy.form, clocks)
        keys = uncut.keys(data.states)
        n_states = len(np.unique(keys))
        if "cuts" not in self.fitted and (n_states > MAX_STATES or data.lengths.max() == 1):
            return False
        if data.n_steps >= MIN_VISITS * n_states and (cuts := cuts_for(data, keys, uncut, MAX_MOVES)) is not None:
            if not _alike(cuts, self.fitted.get("cuts")):
                self._keep("cut_at", UNSCORED)
            self.fitted["cuts"] = cuts
        return True

    def _as_counted(self, data: Rollouts, lesson: Lesson) -> tuple[Rollouts, np.ndarray]:
        """With the columns that the keys leave out. Without the score so far, an ending tells only if it failed."""
        clocks = find_clocks(data.states)
        if UNSCORED in self.fitted:
            clocks[lesson.score_column] = True
            data = replace(data, scores=np.where(data.scores > lesson.schedule.threshold, np.inf, -np.inf))
        return data, clocks

    def _keep(self, *names: str) -> None:
        self.fitted = {name: self.fitted[name] for name in names if name in self.fitted}

    def _counts_with(self, batch: Rollouts, lesson: Lesson) -> Transitions:
        form = lesson.policy.form
        if "clocks" not in self.fitted:
            kept, clocks = self._as_counted(lesson.buffer.data, lesson)
            return Transitions.of(kept, self._moves(form, clocks))
        known = Transitions(*(self.fitted[name] for name in Transitions._fields))
        batch, clocks = self._as_counted(batch, lesson)
        clocks &= known.clocks
        if batch.lengths.max() > 1 and (clocks != known.clocks).any():
            # What kept time on the usual path is more than a clock, so the old keys do not tell the states apart.
            self._keep("cuts", "cut_at", UNSCORED)
            return Transitions.of(self._as_counted(lesson.buffer.data, lesson)[0], self._moves(form, clocks))
        return known.joined(Transitions.of(batch, self._moves(form, known.clocks)))

    def _shrink(self, lesson: Lesson, batch: Rollouts, merging_share: float, reason: str) -> Findings:
        """A score that counts the time keeps states from recurring, so it goes first. Then the table goes, for good."""
        if UNSCORED not in self.fitted:
            self._keep("cuts")
            self.fitted[UNSCORED] = np.array(merging_share)
            return self._count(lesson, batch) or Findings(unfound_probability=0.0)
        is_grid = self.fitted[UNSCORED] >= LEAST_MERGING or _paths_meet(lesson)
        self.fitted = {GIVEN_UP: np.array(True)}
        doubt = Doubt(TABLE_GIVEN_UP.format(reason), of_proposal=False)
        return Findings((doubt,) if is_grid else (), unfound_probability=0.0)

    def _fit_values(self, chain: Chain, n_steps: int, lesson: Lesson) -> Findings:
        threshold = lesson.schedule.threshold
        failing = chain.probability(threshold)
        best = chain.best_values(lesson.schedule.level if lesson.has_level else threshold)
        history = self.fitted.get("history", np.zeros((1, 2)))  # steps counted, and the probability known from them
        history = np.vstack([history[history[:, 0] < n_steps], [n_steps, failing]])
        self.fitted |= {
            "values": np.array([best, chain.optimistic_values(threshold, failing)]),
            "patience": np.array(chain.horizon),
            "history": history,
        }
        # What was found lately is the guess at what is left; but no more is left than the untried moves hold.
        earlier = np.interp((1 - RECENT_SHARE) * n_steps, *history.T)
        return Findings(unfound_probability=float(np.clip(failing - earlier, 0.0, chain.untried_probability())))


def _has_few_moves(form: TiltForm) -> bool:
    """Where normals act through a control, its tilt tells their outcomes apart already."""
    most_normals = 0 if form.channel.control_size else MAX_NORMALS
    return form.layout.n_normals <= most_normals and n_choice_moves(form.layout) <= MAX_MOVES


def _uncut(form: TiltForm, clocks: np.ndarray) -> Moves:
    return Moves(form, clocks, np.empty((form.layout.n_normals, 0)))


def _paths_meet(lesson: Lesson) -> bool:
    """As on a grid. The score so far is left out, since it may differ on each path."""
    data = lesson.buffer.data.last(N_EPISODES_FOR_MERGING)
    clocks = find_clocks(data.states)
    clocks[lesson.score_column] = True
    counts = Transitions.of(data, _uncut(lesson.policy.form, clocks))
    return len(counts.keys) >= LEAST_PLACES and counts.merging_share >= LEAST_MERGING


def _alike(cuts: np.ndarray, earlier: np.ndarray | None) -> bool:
    return earlier is not None and cuts.shape == earlier.shape and np.allclose(cuts, earlier, 0.0, SAME_CUT)
