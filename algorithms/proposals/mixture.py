"""All the proposals of one batch, each with a set number of episodes."""

from collections.abc import Callable, Sequence

import numpy as np

from algorithms.proposals.proposal import FrozenProposal
from algorithms.proposals.scouts import Scout
from algorithms.proposals.selection import FrozenSelection
from algorithms.proposals.specialist import FrozenSpecialist
from algorithms.run.episodes import Draw, Drawn
from rare_gym.nominal import ActionDistribution
from rare_gym.wrapping.channel import ControlChannel

Member = FrozenProposal | FrozenSelection | FrozenSpecialist | Scout


class Mixture:
    """The members are the network's proposals, the specialist's and the scouts. It is all that a worker needs."""

    def __init__(self, members: Sequence[Member], n_normals: int, channel: ControlChannel) -> None:
        self._members = members
        self._n_normals = n_normals
        self._channel = channel
        self.report_size = sum(channel)

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        present, first_slots = np.unique(members, return_index=True)  # members come sorted
        offsets = rng.standard_normal((len(members), self._n_normals), dtype=np.float32)
        started = {index: _started(self._members[index], offsets, rng) for index in present}

        def draw_for(
            index: int, slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, rows: slice
        ) -> Drawn:
            log_probs = nominal.log_probs if len(nominal.log_probs) == 1 else nominal.log_probs[rows]
            return started[index](slots[rows], states[rows], log_probs)

        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, reports: np.ndarray) -> Drawn:
            states = self._channel.with_memories(states, reports)
            if len(present) == 1:
                return draw_for(present[0], slots, states, nominal, slice(None))
            edges = [*slots.searchsorted(first_slots).tolist(), len(slots)]
            spans = [
                (index, slice(edges[i], edges[i + 1])) for i, index in enumerate(present) if edges[i] < edges[i + 1]
            ]
            parts = [draw_for(index, slots, states, nominal, rows) for index, rows in spans]
            return Drawn(*map(np.concatenate, zip(*parts, strict=True)))

        return draw


def _started(
    member: Member, offsets: np.ndarray, rng: np.random.Generator
) -> Callable[[np.ndarray, np.ndarray, np.ndarray], Drawn]:
    """How the member draws in one wave, from slots, states and the nominal's log-probabilities."""
    if isinstance(member, FrozenSelection):
        return member.begin(len(offsets), rng)
    if isinstance(member, FrozenProposal):
        return lambda slots, states, log_probs: member.draw(states, log_probs, rng)
    if isinstance(member, Scout):
        scout = member.start(offsets, rng)
        return lambda slots, states, log_probs: Drawn(scout(slots, log_probs), np.zeros(len(slots)))
    specialist = member.begin(len(offsets), rng)
    return lambda slots, states, log_probs: Drawn(specialist(slots, states, log_probs), np.zeros(len(slots)))


def allocate(shares: np.ndarray, n_episodes: int) -> np.ndarray:
    """Whole numbers of episodes in proportion to the shares, by largest remainder."""
    exact = shares / shares.sum() * n_episodes
    counts = np.floor(exact).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: n_episodes - counts.sum()]] += 1
    return counts
