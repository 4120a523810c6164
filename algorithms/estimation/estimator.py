"""From a record to an `Estimate`."""

import math

from scipy import stats

from algorithms.estimation.diagnostics import KIND_LETTERS, diagnose, suggest
from algorithms.estimation.doubts import OVERRULING_GROWTH, Doubt
from algorithms.estimation.estimate import Estimate
from algorithms.estimation.pareto import pareto_k
from algorithms.estimation.record import Record
from algorithms.estimation.weights import Mean


def binomial_interval(n_failures: int, n_episodes: int, confidence: float) -> tuple[float, float]:
    """Clopper and Pearson's exact interval."""
    tail = (1 - confidence) / 2
    n_safe = n_episodes - n_failures
    low = stats.beta.ppf(tail, n_failures, n_safe + 1) if n_failures else 0.0
    high = stats.beta.isf(tail, n_failures + 1, n_safe) if n_safe else 1.0
    return float(low), float(high)


def weighted_interval(mean: Mean, confidence: float) -> tuple[float, float]:
    """Symmetric on the log scale, so longer upwards: a mean of skewed weights is more often low than high."""
    quantile = stats.t.isf((1 - confidence) / 2, max(mean.effective_size - 1, 1))
    factor = math.exp(min(quantile * mean.standard_error / mean.value, 700))
    return min(mean.value, 1.0) / factor, min(mean.value * factor, 1.0)


def interval_of(record: Record, mean: Mean, confidence: float) -> tuple[float, float]:
    """Undecided episodes are failures for the upper end, and safe for the lower."""
    low, high = _interval(record, mean, confidence)
    if record.n_undecided:
        decided = record.decided()
        low = min(low, _interval(decided, decided.mean(), confidence)[0])
    return low, high


def _interval(record: Record, mean: Mean, confidence: float) -> tuple[float, float]:
    if mean.value > 0 and not record.is_nominal.all():
        return weighted_interval(mean, confidence)
    # Without a counted failure only the nominal episodes bound the probability; a proposal may look anywhere.
    n_episodes = int(record.sizes[record.is_nominal].sum())
    n_failures = int(record.failure_counts[record.is_nominal].sum())
    low, high = binomial_interval(n_failures, n_episodes, confidence)
    return min(low, mean.value), high


def _examined(record: Record, mean: Mean) -> tuple[float, float, list[str | Doubt]]:
    """The weights' Pareto k, the undecided episodes' share, and the warnings."""
    terms = record.terms_above(record.threshold, record.coefficients())
    shape = pareto_k(terms.log_weights)
    undecided_share = 1 - record.decided().mean().value / mean.value if record.n_undecided and mean.value else 0.0
    return shape, undecided_share, diagnose(record, mean, terms, shape, undecided_share)


def lasting_doubts(record: Record) -> list[Doubt]:
    """Those that other episodes of the record's proposal inherit."""
    if not record.batches or record.is_nominal.all():
        return list(record.doubts)
    return [found for found in _examined(record, record.mean())[2] if isinstance(found, Doubt)]


def hold_losses(record: Record) -> None:
    """Before it grows. More episodes of a proposal that has lost a mode would outweigh those that showed it."""
    held = {doubt.warning[:KIND_LETTERS] for doubt in record.doubts}
    losses = (doubt for doubt in lasting_doubts(record) if doubt.until_episodes == math.inf)
    record.doubt(*(doubt for doubt in losses if doubt.warning[:KIND_LETTERS] not in held))


def inherit(record: Record, earlier: Record, probed: bool) -> None:
    """What went wrong with the earlier episodes, and holds for others of the same simulator and proposal.

    :param probed: whether probes will tell if the problem is still changing.
    """
    record.doubt(*lasting_doubts(earlier))
    record.notes = earlier.notes
    record.luck = earlier.luck
    record.surrogate_warnings = earlier.surrogate_warnings
    record.n_owed = earlier.n_owed
    record.unfound_probability = earlier.unfound_probability
    record.problem_changed |= earlier.problem_changed and not probed


def estimate_from(record: Record, stop_reason: str, confidence: float = 0.95) -> Estimate:
    mean = record.mean()
    probability = record.n_failures / record.n_episodes if record.is_nominal.all() else min(mean.value, 1.0)
    shape, undecided_share, found = _examined(record, mean)
    warnings = tuple(dict.fromkeys(one.warning if isinstance(one, Doubt) else one for one in found))
    return Estimate(
        probability=probability,
        standard_error=mean.standard_error,
        interval=interval_of(record, mean, confidence),
        n_episodes=record.n_spent,
        n_steps=record.n_steps,
        n_failures=record.n_failures,
        effective_sample_size=mean.effective_size,
        pareto_k=shape,
        reliable=not warnings,
        warnings=warnings,
        stop_reason=stop_reason,
        confidence=confidence,
        n_undecided=record.n_undecided,
        undecided_probability=probability * max(undecided_share, 0.0),
        suggestions=suggest(record, mean, not warnings),
        n_surrogate_episodes=record.n_surrogate_episodes,
    )


def reweigh(record: Record, equal: bool) -> None:
    """Another weighting of the same episodes may hide a fault that the first has shown, so its warnings stay."""
    if equal == record.equal_weighting or not record.batches:
        record.equal_weighting = equal
        return
    shown = estimate_from(record, "").warnings
    lasting = {doubt.warning for doubt in lasting_doubts(record)}
    record.equal_weighting = equal
    still_shown = estimate_from(record, "").warnings
    until = OVERRULING_GROWTH * record.n_episodes
    record.doubt(*(Doubt(one, one in lasting, until_episodes=until) for one in shown if one not in still_shown))
