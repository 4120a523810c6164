"""Which random numbers a run's episodes came from, so that none is counted twice."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any


@dataclass
class Origins:
    # For each seed of a model: the number of the first episode that it gave to the run, and the end of them.
    spans: dict[int, tuple[int, int]] = field(default_factory=dict)
    # For each copy of a simulator that ignores its seeds: how its noise began.
    noise_marks: set[str] = field(default_factory=set)

    def add(self, seed: int, first: int, end: int) -> None:
        known = self.spans.get(seed, (first, end))
        self.spans[seed] = min(first, known[0]), max(end, known[1])

    def shared_seed(self, other: "Origins") -> int | None:
        for seed in self.spans.keys() & other.spans.keys():
            (first, end), (other_first, other_end) = self.spans[seed], other.spans[seed]
            if first < other_end and other_first < end:
                return seed
        return None

    def to_header(self) -> list[list[int]]:
        return [[seed, *span] for seed, span in self.spans.items()]

    @classmethod
    def restored(cls, rows: Iterable[Any], noise_marks: Iterable[Any]) -> "Origins":
        return cls({int(seed): (int(first), int(end)) for seed, first, end in rows}, set(map(str, noise_marks)))
