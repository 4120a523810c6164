"""What a proposal draws at each step and what it sees there, and a batch's episodes in those terms."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from algorithms.run.episodes import Episodes
from rare_gym.nominal import Layout
from rare_gym.nominal.parts import Part
from rare_gym.wrapping.channel import ControlChannel


class StepLayout(Protocol):
    @property
    def layout(self) -> Layout:
        """Of a step's draw."""

    @property
    def channel(self) -> ControlChannel:
        """What is read of the controller."""

    @property
    def held(self) -> Part | None:
        """Of the whole draw, what counts at the first step alone."""

    @property
    def n_held_inputs(self) -> int:
        """Held values that the states begin with; none where nothing else is drawn."""


def as_stepped(episodes: Episodes, form: StepLayout) -> Episodes:
    """The states begin with any held values and memories, and the reports are the controls alone.

    Where every value is held, an episode is its first step.
    """
    if form.channel.memory_size:
        last_reports = np.roll(episodes.reports, 1, axis=0)
        last_reports[episodes.starts] = 0.0
        states = form.channel.with_memories(episodes.states, last_reports)
        episodes = replace(episodes, states=states, reports=episodes.reports[:, : form.channel.control_size])
    if form.held is None:
        return episodes
    if not form.n_held_inputs:
        return episodes.first_steps()
    values = np.repeat(episodes.draws[episodes.starts][:, form.held.indices], episodes.lengths, axis=0)
    return replace(_narrowed(episodes, form.held.rest), states=np.hstack([values, episodes.states]))


def as_held(episodes: Episodes, held: Part) -> Episodes:
    """Episodes of one step, in which the held values were drawn."""
    return _narrowed(episodes.first_steps(), held)


def _narrowed(episodes: Episodes, part: Part) -> Episodes:
    log_probs = part.log_probs(episodes.nominal_log_probs)
    return replace(episodes, draws=episodes.draws[:, part.indices], nominal_log_probs=log_probs)
