"""Signs that an estimate is wrong by more than its interval says. Any one of them makes it unreliable."""

import math
from collections.abc import Iterator

import numpy as np

from algorithms.estimation import pareto
from algorithms.estimation.doubts import OVERRULING_GROWTH, Doubt
from algorithms.estimation.few_episodes import earlier_round_warned, rounds_disagree, twins_fall_short, vouched_for
from algorithms.estimation.merged import MergedRecord
from algorithms.estimation.record import Record, Terms
from algorithms.estimation.weights import Mean, log_sum, pooled_mean

SUGGESTED_GAIN = 1.3  # from choosing starts. It is a lower bound: on the pendulum 1.7 stands for about 4
POOR_EFFICIENCY = 0.05  # the effective share of the episodes
MIN_FAILURES = 30  # below this no standard error means much
MIN_EFFECTIVE_SIZE = 200.0  # below this the standard error of skewed weights is a guess
MAX_PARETO_K = 0.7  # beyond this a mean converges too slowly to trust
SMALL_SIZE = 400.0  # with fewer effective episodes, merely infinite variance is too much already
MAX_PARETO_K_WHEN_SMALL = 0.5  # where the variance becomes infinite
HARMLESS_SHARE = 0.005  # a fitted tail is harmless while its largest weight is a sliver of the estimate
MAX_UNFOUND = 2.0  # standard errors; the interval reaches no further
MAX_DISAGREEMENT = 4.0  # standard errors; chance gives this once in 15,000 comparisons
MIN_KEPT_WEIGHT = 0.7  # a smaller loss between levels is within what early batches get wrong
BATCHES_COMPARED = 3  # before a level, as many as chose it
MAX_UNDECIDED_SHARE = 0.5  # beyond this the number says more of crashes than of failures
PROBLEM_CHANGED = (
    "The problem changed during the run: the same seeds and disturbances gave other episodes at its end than at its "
    "start. Freeze whatever keeps learning or adapting (a controller, running statistics, the nominal), and run again."
)
OWED = (
    "A batch of {:,} episodes was cut off by a crash or an interruption, which may go with a failure. Going on with "
    "learn(reset_num_timesteps=False) or --resume runs those episodes again; after a crash, first mend the simulator "
    'or pass on_error="bound".'
)
FEW_EPISODES = 1_000
USE_A_SURROGATE = (
    'surrogate="learned" (--surrogate learned), or a cheap model of your own there, trains the proposal on a model, '
    "and needs only a few hundred episodes of the simulator."
)
SMALL = f"A rare failure takes thousands of episodes. If you cannot afford them: {USE_A_SURROGATE}"
SLOW = f"An episode takes over a second, and a rare failure takes thousands. {USE_A_SURROGATE}"
KIND_LETTERS = 24  # at the start of a warning, which tell its kind


def diagnose(record: Record, mean: Mean, terms: Terms, pareto_k: float, undecided_share: float) -> list[str | Doubt]:
    """The warnings, each with its advice. A `Doubt` holds for other episodes of the same proposal too."""
    if isinstance(record, MergedRecord):
        return _diagnose_merged(record, mean, terms, pareto_k, undecided_share)
    found: list[str | Doubt | None] = [
        OWED.format(record.n_owed) if record.n_owed else None,
        PROBLEM_CHANGED if record.problem_changed else None,
        None if record.is_controlled and mean.n_failures else _too_few_failures(record, mean),
        _mostly_undecided(record, undecided_share),
        *record.surrogate_warnings,
    ]
    used_proposal = not record.is_nominal.all()
    if record.is_controlled:
        stands_alone = mean.effective_size >= MIN_EFFECTIVE_SIZE and not _heavy_tail(record, mean, terms, pareto_k)
        found += [
            *(() if stands_alone else vouched_for(record, mean)),
            twins_fall_short(record),
            rounds_disagree(record),
            earlier_round_warned(record),
        ]
    elif used_proposal:
        found.append(_level_short(record))
        if mean.n_failures >= MIN_FAILURES:
            found += [
                _low_effective_size(record, mean),
                _heavy_tail(record, mean, terms, pareto_k),
                _halves_disagree(record),
                _routes_unfound(record, mean),
            ]
        found.append(_weight_lost(record))
    standing = (doubt for doubt in record.doubts if doubt.stands(mean.value, record.n_episodes))
    found += [doubt for doubt in standing if used_proposal or not doubt.of_proposal]
    return [warning for warning in found if warning]


def _diagnose_merged(
    record: MergedRecord, mean: Mean, terms: Terms, pareto_k: float, undecided_share: float
) -> list[str | Doubt]:
    """The size of the sample and its tail are judged on the whole. Any other fault of a run is one of the whole."""
    found: list[str | Doubt | None] = [_too_few_failures(record, mean), _mostly_undecided(record, undecided_share)]
    if not (record.is_nominal.all() or record.is_controlled) and mean.n_failures >= MIN_FAILURES:
        found += [_low_effective_size(record, mean), _heavy_tail(record, mean, terms, pareto_k)]
    runs_of: dict[str, tuple[str, list[int]]] = {}
    for number, part in enumerate(record.parts, 1):
        for text in _left_of(part, record, mean):
            runs_of.setdefault(text[:KIND_LETTERS], (text, []))[1].append(number)
    for text, (first, *others) in runs_of.values():
        found.append(f"Run {first}{', and likewise ' * bool(others)}{', '.join(map(str, others))}: {text}")
    return [warning for warning in (record.disagreement(), *found, *record.doubts) if warning]


def _left_of(part: Record, whole: MergedRecord, mean: Mean) -> Iterator[str]:
    """The warnings of one run that the others do not overrule."""
    own, terms = part.mean(), part.terms_above(part.threshold, part.coefficients())
    cured = [_too_few_failures(part, own)] if whole.is_nominal.all() else []
    cured.append(None if whole.is_controlled else _low_effective_size(part, own))
    for one in diagnose(part, own, terms, pareto.pareto_k(terms.log_weights), 0.0):
        if isinstance(one, Doubt) and (whole.is_controlled or one.stands(mean.value, whole.n_episodes)):
            yield one.warning
        elif isinstance(one, str) and one not in cured:
            yield one


def suggest(record: Record, mean: Mean, reliable: bool) -> tuple[str, ...]:
    """The simulator's luck is named only where the run has suffered."""
    suffered = not reliable or mean.effective_size < POOR_EFFICIENCY * record.n_episodes
    notes = (*record.notes, record.luck) if record.luck and suffered else record.notes
    if record.could_use_surrogate and not reliable and record.n_spent <= FEW_EPISODES and SLOW not in notes:
        notes = (*notes, SMALL)
    if record.gain_from_starts < SUGGESTED_GAIN:
        return notes
    return (
        *notes,
        "The random start explains much of the variance: if it were chosen, an episode could be worth at least "
        f"{record.gain_from_starts:.1f}. Where a reset is cheap, pass start_candidates=16 (--start-candidates 16).",
    )


def _too_few_failures(record: Record, mean: Mean) -> str | None:
    if record.n_failures == 0:
        return (
            "No failure was seen, which does not make the probability 0: only the interval's upper end holds. "
            "Run more episodes, and give a score that rises as failure comes nearer, not one that is only 0 or 1."
        )
    if mean.n_failures < MIN_FAILURES:
        return f"Too few failures count towards the estimate ({mean.n_failures}). Run more episodes."
    return None


def _mostly_undecided(record: Record, share: float) -> str | None:
    if share <= MAX_UNDECIDED_SHARE:
        return None
    return (
        f"Undecided episodes make up {share:.0%} of the estimate, so it says more of the simulator's crashes than of "
        'failures, and is only an upper bound. Replay one of failures(kind="undecided"), and mend the cause.'
    )


def _level_short(record: Record) -> str | None:
    if record.arrived.any():
        return None
    reached = f"reached only {record.levels.max():.4g}" if np.isfinite(record.levels.max()) else "never rose"
    return (
        f"The level {reached}, short of the threshold {record.threshold:.4g}, so the "
        "proposal was never trained on failures and the estimate is probably too low. Run more episodes; "
        "if the level has stopped rising, give a score that keeps growing all the way to failure."
    )


def _low_effective_size(record: Record, mean: Mean) -> str | None:
    if mean.effective_size >= MIN_EFFECTIVE_SIZE:
        return None
    return (
        f"The effective sample size is only {mean.effective_size:.0f}: a few episodes carry the estimate, and its "
        "standard error is a guess. Run more episodes, and make any randomness that matters a disturbance."
    )


def _heavy_tail(record: Record, mean: Mean, terms: Terms, pareto_k: float) -> Doubt | None:
    limit = MAX_PARETO_K if mean.effective_size >= SMALL_SIZE else MAX_PARETO_K_WHEN_SMALL
    log_masses = terms.log_weights + terms.log_coefficients
    if not pareto_k > limit or math.exp(log_masses.max() - log_sum(log_masses)) < HARMLESS_SHARE:
        return None
    return Doubt(
        f"The weights have a heavy tail (Pareto k {pareto_k:.2f}, above {limit}): some way to fail is drawn "
        "too seldom, and the estimate may be too low. Run more episodes, or raise n_proposals.",
        until_episodes=OVERRULING_GROWTH * record.n_episodes,
    )


def _routes_unfound(record: Record, mean: Mean) -> str | None:
    if record.unfound_probability <= MAX_UNFOUND * mean.standard_error:
        return None
    return (
        f"New routes to failure were still being found, and some {record.unfound_probability:.2g} of probability may "
        "lie on choices that no episode has tried. The estimate may be too low. Run more episodes."
    )


def _gap(first: Mean, second: Mean) -> float:
    """How far the first lies above the second, in standard errors."""
    errors = [mean.standard_error for mean in (first, second) if mean.value > 0]
    return (first.value - second.value) / max(math.hypot(*errors), 1e-6 * max(first.value, second.value), 1e-300)


def _least_of(mean: Mean) -> float:
    """About the lower end of its interval."""
    return mean.value * math.exp(-2 * mean.standard_error / mean.value)


def _halves_disagree(record: Record) -> Doubt | None:
    coefficients = record.coefficients()
    counted = np.flatnonzero(coefficients)
    if len(counted) < 2:
        return None
    is_early = np.arange(len(coefficients)) < counted[len(counted) // 2]
    early, late = (pooled_mean(record.moments, coefficients * part) for part in (is_early, ~is_early))
    if abs(_gap(early, late)) <= MAX_DISAGREEMENT:
        return None
    return Doubt(
        f"Early and late batches disagree ({early.value:.3g} against {late.value:.3g}): a failure mode was found or "
        "lost on the way. Run more episodes, and until they agree take the larger value.",
        until_probability=_least_of(max(early, late)),
        until_episodes=math.inf if early.value > late.value else OVERRULING_GROWTH * record.n_episodes,
    )


def _weight_lost(record: Record) -> Doubt | None:
    """A proposal trained for a level must find as much probability above it as the proposals before it did."""
    levels = record.levels
    index = np.arange(len(record.levels))
    for first in np.flatnonzero(levels[1:] > np.maximum.accumulate(levels)[:-1]) + 1:
        level = levels[first]
        before = (index < first) & (index >= first - BATCHES_COMPARED)
        after = record.coefficients() * (index >= first) if level >= record.threshold else (levels == level) * 1.0
        earlier = record.mean_above(level, before * 1.0)
        later = record.mean_above(level, after)
        if later.value < MIN_KEPT_WEIGHT * earlier.value and _gap(earlier, later) > MAX_DISAGREEMENT:
            return Doubt(
                f"Weight was lost between levels: above {level:.4g}, earlier proposals found probability "
                f"{earlier.value:.3g} and later ones only {later.value:.3g}. A failure mode may have been dropped, "
                "and the estimate too low. Run again with more episodes or a higher n_proposals, and compare.",
                until_probability=_least_of(earlier) if level >= record.threshold else math.inf,
            )
    return None
