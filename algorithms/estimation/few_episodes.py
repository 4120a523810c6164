"""When to trust an estimate from a few hundred real episodes and a surrogate."""

import math

from algorithms.estimation.doubts import OVERRULING_GROWTH
from algorithms.estimation.record import Record
from algorithms.estimation.weights import Mean

MIN_FAILURES, MIN_EFFECTIVE_SIZE = 20, 8.0
MAX_RELATIVE_ERROR = 0.12
MAX_MISSED_SHARE = 0.3  # beyond it the surrogate says little of the weights that no real episode has shown
MAX_GAP = 4.0  # standard errors
BETTER_MODEL = "Run more episodes, or give a surrogate that is closer to the simulator."


def vouched_for(record: Record, mean: Mean) -> list[str]:
    """Why the surrogate cannot vouch for so small a sample; empty if it can.

    The surrogate's own episodes are many, and show whether the weights have a heavy tail. That carries over to the
    simulator only as far as the two agree.
    """
    if not mean.n_failures:
        return []
    pairs = record.pairs()
    found = []
    if mean.n_failures < MIN_FAILURES or mean.effective_size < MIN_EFFECTIVE_SIZE:
        counts = f"{mean.n_failures}, and {mean.effective_size:.0f} in effect"
        found.append(f"Too few real failures carry the estimate ({counts}). {BETTER_MODEL}")
    elif (error := mean.standard_error / mean.value) > MAX_RELATIVE_ERROR:
        found.append(f"The standard error is {error:.0%}, too large to be known from so few episodes. {BETTER_MODEL}")
    if pairs.missed_share > MAX_MISSED_SHARE:
        found.append(
            f"The surrogate calls {pairs.missed_share:.0%} of the real failures safe, so the proposal was trained on "
            f"another problem, and the estimate may be too low. {BETTER_MODEL}"
        )
    return found


def twins_fall_short(record: Record) -> str | None:
    """The estimate then holds probability of the surrogate's that no real episode has tested, however many they are."""
    pairs = record.pairs()
    if pairs.slopes.mean() * pairs.shortfall <= MAX_GAP:
        return None
    return (
        "The real episodes did not reach the surrogate's failures as its own do, so they cannot correct it, and the "
        f"estimate may be too high. {BETTER_MODEL}"
    )


def earlier_round_warned(record: Record) -> str | None:
    """Its episodes count like any others, and a later round may be free of the fault by chance, or by a new fit."""
    missing = record.sizes.cumsum() + OVERRULING_GROWTH * record.sizes - record.n_episodes
    earlier = zip(missing, record.batches[:-1], strict=False)
    n_more, warning = max(((n, one.surrogate_warning) for n, one in earlier if one.surrogate_warning), default=(0, ""))
    if n_more <= 0:
        return None
    return (
        f"An earlier round still counts, and had a warning. {warning.partition('. ')[0]}. Going on for {n_more:,.0f} "
        "more episodes without one overrules it, with learn(reset_num_timesteps=False) or --resume."
    )


def rounds_disagree(record: Record) -> str | None:
    """The surrogate is fitted again between two batches, and may then know a way to fail that the earlier lacked."""
    pairs = record.pairs()
    for first in record.sizes.cumsum()[:-1].astype(int):
        early, late = pairs.part(slice(first)).mean(), pairs.part(slice(first, None)).mean()
        errors = [one.standard_error for one in (early, late) if one.value]
        if errors and abs(early.value - late.value) > MAX_GAP * math.hypot(*errors):
            return (
                f"Early and late batches disagree ({early.value:.3g} against {late.value:.3g}): a failure mode was "
                "found or lost on the way. Take the larger value, or start a new run from this one by calling learn()."
            )
    return None
