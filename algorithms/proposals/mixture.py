"""All the proposals of one batch, each with a set number of episodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from algorithms.proposals.controls.resampling import FrozenSelection
from algorithms.proposals.defensive.samplers import Scout
from algorithms.proposals.initial_state.sampler import FrozenStarts
from algorithms.proposals.specialist import FrozenSpecialist
from algorithms.proposals.tilt.density import TiltForm
from algorithms.proposals.tilt.proposal import FrozenProposal
from algorithms.run.episodes import STEP_COLUMN, Draw, Drawn
from rare_gym.nominal import ActionDistribution
from rare_gym.nominal.parts import Part

Member = FrozenProposal | FrozenSelection | FrozenSpecialist | Scout


class Mixture(NamedTuple):
    """The members are the network's proposals, the specialist's and the scouts. It is all that a worker needs."""

    members: Sequence[Member]
    form: TiltForm
    starts: FrozenStarts | None = None
    openers: Sequence[Member] = ()  # what draws each member's held values, where others are drawn at every step

    @property
    def report_size(self) -> int:
        return sum(self.form.channel)

    def start_choice(self, members: np.ndarray) -> tuple[FrozenStarts, np.ndarray] | None:
        """Scouts start anywhere, since a way to fail that is still unknown may need a start that is not preferred."""
        learned = np.array([not isinstance(member, Scout) for member in self.members])
        return None if self.starts is None else (self.starts, learned[members])

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        stepping = _SideBySide(self.members, members, self.form.layout.n_normals, rng)
        held = self.form.held
        if held is not None and self.openers:
            return self._holding(held, _SideBySide(self.openers, members, held.layout.n_normals, rng), stepping, rng)

        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, reports: np.ndarray) -> Drawn:
            if held is not None and states[0, STEP_COLUMN]:
                return Drawn.plainly(nominal.sample(len(slots), rng))
            return stepping(slots, self.form.channel.with_memories(states, reports), nominal.log_probs)

        return draw

    def _holding(self, held: Part, opening: "_SideBySide", stepping: "_SideBySide", rng: np.random.Generator) -> Draw:
        """After the first step the held columns are nominal, which is right even if something does read them."""
        values = np.empty(0)

        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, reports: np.ndarray) -> Drawn:
            nonlocal values
            draws = nominal.sample(len(slots), rng)
            if not states[0, STEP_COLUMN]:
                draws[:, held.indices] = values = opening(slots, states, held.log_probs(nominal.log_probs)).draws
            states = np.hstack([values[slots], self.form.channel.with_memories(states, reports)])
            draws[:, held.rest.indices], log_ratios = stepping(slots, states, held.rest.log_probs(nominal.log_probs))
            return Drawn(draws, log_ratios)

        return draw


class _SideBySide:
    """Draws for the episodes of one wave, each by the member that it follows. `followed` comes sorted."""

    def __init__(
        self, members: Sequence[Member], followed: np.ndarray, n_normals: int, rng: np.random.Generator
    ) -> None:
        present, self._first_slots = np.unique(followed, return_index=True)
        offsets = rng.standard_normal((len(followed), n_normals), dtype=np.float32)
        self._draws = [members[index].begin(offsets, rng) for index in present]

    def __call__(self, slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
        if len(self._draws) == 1:
            return self._draws[0](slots, states, log_probs)
        edges = [*slots.searchsorted(self._first_slots).tolist(), len(slots)]
        parts = [
            draw(slots[rows], states[rows], log_probs if len(log_probs) == 1 else log_probs[rows])
            for draw, rows in zip(self._draws, map(slice, edges, edges[1:]), strict=True)
            if rows.start < rows.stop
        ]
        return Drawn(*map(np.concatenate, zip(*parts, strict=True)))


def allocate(shares: np.ndarray, n_episodes: int) -> np.ndarray:
    """Whole numbers of episodes in proportion to the shares, by largest remainder."""
    exact = shares / shares.sum() * n_episodes
    counts = np.floor(exact).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: n_episodes - counts.sum()]] += 1
    return counts
