"""Whether runs may be added up, and how much each then counts."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict
from itertools import combinations, cycle
from typing import Any, NamedTuple

import numpy as np

from algorithms.estimation.doubts import SAME_NOISE, Doubt
from algorithms.estimation.merged import MergedRecord
from algorithms.estimation.record import Record
from algorithms.estimation.tuning import Tuning
from algorithms.run.identity import OTHER_SIMULATOR, Identity
from algorithms.run.origins import Origins
from rare_gym.nominal.words import STATE_DEPENDENT

# Such a run is short just when it has missed the large weights.
STOPPED_BY_OUTCOME = {"target_relative_error", "callback"}
MANY_SCORES = 10  # different ones in a batch, which no other then has by chance
OTHER_PROBLEM = "{} and {} have another {}, and the episodes of two problems cannot be mixed."
OVERRULE = " If you know that the problem is the same, probe=False (--no-probe) skips this check."
TWICE = "{} and {} share episodes{}, which would count twice. Leave one out, and give every run a seed of its own."
UNCHECKED = (
    "It could not be checked that the runs had one simulator and controller: some had no probes, or ignore their seeds."
)
UNFINISHED = (
    "Run {}: this is a checkpoint of a process that never ended. If the simulator killed it, and crashes go with "
    "failures, the estimate is too low. Resume it, and merge again."
)


class Member(NamedTuple):
    """One of the runs in a merged one."""

    algorithm: str
    seed: int | None
    stop_reason: str
    origins: Origins
    record: Record

    def to_header(self) -> list[Any]:
        weighting = self.record.equal_weighting, asdict(self.record.tuning)
        return [*self[:3], self.origins.to_header(), *weighting, *sorted(self.origins.noise_marks)]

    @classmethod
    def restored(cls, header: list[Any], arrays: dict[str, np.ndarray], threshold: float) -> "Member":
        algorithm, seed, stop_reason, origins, equal_weighting, tuning, *noise_marks = header
        record = Record(threshold, bool(equal_weighting), Tuning.from_saved(tuning))
        record.restore(arrays)
        return cls(str(algorithm), seed, str(stop_reason), Origins.restored(origins, noise_marks), record)


def merged_record(members: Sequence[Member]) -> MergedRecord:
    """A run counts by the episodes that it was given. Where an outcome has set those, all count alike."""
    records = [member.record for member in members]
    is_even = any(member.stop_reason in STOPPED_BY_OUTCOME for member in members)
    whole = MergedRecord(records, np.array([1.0 if is_even else one.n_spent for one in records], dtype=float))
    if unfinished := [str(number) for number, member in enumerate(members, 1) if member.stop_reason == "running"]:
        whole.doubt(Doubt(UNFINISHED.format(", ".join(unfinished))))
    if any(one.origins.noise_marks & other.origins.noise_marks for one, other in combinations(members, 2)):
        whole.doubt(SAME_NOISE)
    return whole


def refuse_shared_episodes(members: Sequence[Member], names: Sequence[str]) -> None:
    for (first, one), (second, other) in combinations(zip(names, members, strict=True), 2):
        if (seed := one.origins.shared_seed(other.origins)) is not None:
            raise ValueError(TWICE.format(first, second, f" of the seed {seed}"))
    # An older file names only the last of its seeds.
    seen: dict[bytes, int] = {}
    for index, member in enumerate(members):
        for scores in (batch.scores for batch in member.record.batches if len(np.unique(batch.scores)) > MANY_SCORES):
            if seen.setdefault(scores.tobytes(), index) != index:
                raise ValueError(TWICE.format(names[seen[scores.tobytes()]], names[index], ""))


def refuse_other_problems(identities: Sequence[Identity], names: Sequence[str], probe: bool) -> None:
    """Each is held to the first that can tell."""
    probed = [index for index, one in enumerate(identities) if one.fingerprint is not None]
    named = [index for index, one in enumerate(identities) if one.recipe is not None]
    checks = [(_plain_difference, list(range(len(identities))), "")]
    checks += [(_other_keyword, named, OVERRULE), (_other_simulator, probed, OVERRULE)] * probe
    for difference_of, indices, advice in checks:
        for index in indices[1:]:
            if found := difference_of(identities[indices[0]], identities[index]):
                raise ValueError(OTHER_PROBLEM.format(names[indices[0]], names[index], found) + advice)
    if probe and names[1:] and not all(one.fingerprint and one.fingerprint.repeatable for one in identities):
        warnings.warn(UNCHECKED, stacklevel=3)


def _plain_difference(one: Identity, other: Identity) -> str | None:
    if (one.layout, one.observations.shape) != (other.layout, other.observations.shape):
        return "observation or disturbance"
    if one.nominal.endswith(STATE_DEPENDENT) and not np.array_equal(one.observations, other.observations):
        is_alike = other.nominal.endswith(STATE_DEPENDENT)  # the probes tell the rest
    else:
        is_alike = one.has_signature(other.signature, one.nominal.endswith(STATE_DEPENDENT))
    return one.other_setting(other) or (None if is_alike else "nominal")


def _other_keyword(one: Identity, other: Identity) -> str | None:
    """Probes seldom come near a failure, where alone a keyword may act. A built-in problem has told its parameters."""
    first, second = ((identity.recipe or {})["kwargs"] for identity in (one, other))
    names = sorted(first.keys() & second.keys() if one.parameters else first.keys() | second.keys())
    return next(
        (f"keyword {name}" for name in names if repr(first.get(name, ...)) != repr(second.get(name, ...))), None
    )


def _other_simulator(one: Identity, other: Identity) -> str | None:
    first: Any = one.fingerprint
    second: Any = other.fingerprint
    probes, plays = np.intersect1d(first.probes, second.probes), cycle(second.plays)
    return OTHER_SIMULATOR if len(first.misses(probes, lambda _: next(plays)[probes])) else None
