"""All the proposals of one batch, each with a set number of episodes."""

from collections.abc import Sequence

import numpy as np

from algorithms.proposals.proposal import FrozenProposal
from algorithms.proposals.scouts import Scout
from algorithms.proposals.selection import FrozenSelection
from algorithms.run.episodes import Draw, Drawn
from rare_gym.nominal import ActionDistribution
from rare_gym.wrapping.channel import ControlChannel


class Mixture:
    """The members are the learned proposals and then the scouts. It is all that a remote worker needs."""

    def __init__(
        self, members: Sequence[FrozenProposal | FrozenSelection | Scout], n_normals: int, channel: ControlChannel
    ) -> None:
        self._members = members
        self._n_normals = n_normals
        self._channel = channel
        self.report_size = sum(channel)

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        present, first_slots = np.unique(members, return_index=True)  # members come sorted
        offsets = rng.standard_normal((len(members), self._n_normals), dtype=np.float32)
        scouting = {i: member.start(offsets, rng) for i in present if isinstance(member := self._members[i], Scout)}

        def draw_for(
            index: int, slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, rows: slice
        ) -> Drawn:
            member = self._members[index]
            log_probs = nominal.log_probs if len(nominal.log_probs) == 1 else nominal.log_probs[rows]
            if isinstance(member, Scout):
                return Drawn(scouting[index](slots[rows], log_probs), np.zeros(len(slots[rows])))
            return member.draw(states[rows], log_probs, rng)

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


def allocate(shares: np.ndarray, n_episodes: int) -> np.ndarray:
    """Whole numbers of episodes in proportion to the shares, by largest remainder."""
    exact = shares / shares.sum() * n_episodes
    counts = np.floor(exact).astype(int)
    counts[np.argsort(counts - exact, kind="stable")[: n_episodes - counts.sum()]] += 1
    return counts
