"""What a report says in words of a run's problem."""

from algorithms.estimation.estimate import Estimate
from algorithms.estimation.record import Record
from algorithms.run.identity import Identity


def assumptions(identity: Identity, result: Estimate) -> list[tuple[str, str]]:
    labels = identity.labels
    score = labels.score or "the sum of its rewards"
    rows = [("Failure", f"An episode fails when its score is above {identity.threshold:.6g}. The score is {score}.")]
    if result.n_undecided:
        rows.append(("Crashes", f"{result.n_undecided:,} episodes crashed or had no score, and count as failures."))
    return rows + list(labels.sources or [("Disturbances", f"{identity.nominal}, at each step")])


def surrogate_rows(record: Record) -> list[tuple[str, str]]:
    if not record.is_controlled:
        return []
    pairs, plain = record.pairs(), record.plain_mean()
    return [
        ("The surrogate's own probability", f"{pairs.unit * pairs.expected.mean():.4g}"),
        ("The real episodes alone", f"{plain.value:.4g}, with a standard error of {plain.standard_error:.2g}"),
        ("Real episodes that count", f"{record.n_episodes:,}"),
        ("Real episodes for probes and fits", f"{record.n_uncounted:,}"),
    ]
