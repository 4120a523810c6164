"""All the samplers of one batch. Each episode follows one of them from start to end."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from algorithms.proposals.layout import StepLayout
from algorithms.proposals.sampler import NominalSampler, Sampler
from algorithms.run.episodes import STEP_COLUMN, Draw, Drawn, StartChooser
from rare_gym.nominal import ActionDistribution
from rare_gym.nominal.parts import Part


class Role(IntEnum):
    """Why a component is in the mixture. They stand in this order."""

    MAIN = 0  # one of the method's own `n_proposals`
    LEARNED = 1  # fitted to the elites too, in another way
    EXPLORING = 2  # learned, but to look for what is not known
    DEFENSIVE = 3  # fixed, so it can lose nothing


class Component(NamedTuple):
    sampler: Sampler
    share: float  # of the episodes, in proportion to the others'
    role: Role
    family: str
    held: Sampler | None = None  # of its held values, if not the mixture's


class Mixture(NamedTuple):
    """It is all that a worker needs.

    :ivar starts: chooses the start of all but the defensive components' episodes.
    :ivar held: draws the held values, where others are drawn at every step.
    """

    form: StepLayout
    components: Sequence[Component] = ()
    starts: StartChooser | None = None
    held: Sampler | None = None

    def with_components(self, components: Iterable[Component]) -> "Mixture":
        return self._replace(components=sorted(components, key=lambda one: one.role))

    @property
    def roles(self) -> np.ndarray:
        return np.array([one.role for one in self.components])

    @property
    def shares(self) -> np.ndarray:
        return np.array([one.share for one in self.components])

    @property
    def held_samplers(self) -> list[Sampler]:
        return [] if self.held is None else [one.held or self.held for one in self.components]

    @property
    def is_nominal(self) -> bool:
        return self.starts is None and all(type(one.sampler) is NominalSampler for one in self.components)

    @property
    def resamples(self) -> bool:
        return any(one.sampler.resamples for one in self.components)

    @property
    def report_size(self) -> int:
        return sum(self.form.channel)

    def start_choice(self, members: np.ndarray) -> tuple[StartChooser, np.ndarray] | None:
        """Defensive episodes start anywhere, since an unknown way to fail may need a start that is not preferred."""
        return None if self.starts is None else (self.starts, self.roles[members] != Role.DEFENSIVE)

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        """`members` says which component each episode follows."""
        stepping = _SideBySide([one.sampler for one in self.components], members, self.form.layout.n_normals, rng)
        held = self.form.held
        if held is not None and self.held is not None:
            holding = _SideBySide(self.held_samplers, members, held.layout.n_normals, rng)
            return self._with_held_values(held, holding, stepping, rng)

        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, reports: np.ndarray) -> Drawn:
            if held is not None and states[0, STEP_COLUMN]:
                return Drawn.plainly(nominal.sample(len(slots), rng))
            return stepping(slots, self.form.channel.with_memories(states, reports), nominal.log_probs)

        return draw

    def _with_held_values(
        self, held: Part, holding: "_SideBySide", stepping: "_SideBySide", rng: np.random.Generator
    ) -> Draw:
        """After the first step the held columns are nominal, which is right even if something does read them."""
        values = np.empty(0)

        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, reports: np.ndarray) -> Drawn:
            nonlocal values
            draws = nominal.sample(len(slots), rng)
            if not states[0, STEP_COLUMN]:
                draws[:, held.indices] = values = holding(slots, states, held.log_probs(nominal.log_probs)).draws
            states = np.hstack([values[slots], self.form.channel.with_memories(states, reports)])
            draws[:, held.rest.indices], log_ratios = stepping(slots, states, held.rest.log_probs(nominal.log_probs))
            return Drawn(draws, log_ratios)

        return draw


class _SideBySide:
    """Draws for the episodes of one wave, each by the sampler that it follows. `followed` comes sorted."""

    def __init__(
        self, samplers: Sequence[Sampler], followed: np.ndarray, n_normals: int, rng: np.random.Generator
    ) -> None:
        present, self._first_slots = np.unique(followed, return_index=True)
        normals = rng.standard_normal((len(followed), n_normals), dtype=np.float32)
        self._draws = [samplers[index].begin(normals, rng) for index in present]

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
