"""When a batch needs no training: on a cheap simulator that is most of a run's time."""

import numpy as np

from algorithms.estimation.record import Record
from algorithms.estimation.weights import Moments

BATCHES_BEFORE_SKIPPING = 8  # since the level arrived; fewer show no trend
LEAST_IMPROVEMENT = 0.9  # the factor on an episode's variance, as those double, that is worth the time
SKIPPING_GROWTH = 1.25  # of their episodes between two updates then
SURPRISE = 2.0  # a batch with this many times the usual variance holds a failure that is drawn too seldom
BATCHES_AFTER_SURPRISE = 3  # to learn it
MAX_VARIANCE = 20.0  # of an episode, relative; above it a batch has too few effective failures to show a trend


def may_skip(record: Record, confirming: bool) -> bool:
    """Whether training would save no episodes. It always goes on after a batch with an unusually heavy weight.

    :param confirming: the run's end is fixed already.
    """
    batches = Moments(*record.moments[record.arrived].T)
    n_batches = len(batches.n_episodes)
    if n_batches < BATCHES_BEFORE_SKIPPING or not batches.n_failures.all():
        return False
    variances = batches.n_episodes * np.exp(batches.log_sum_of_squares - 2 * batches.log_sum) - 1
    earlier, later = np.median(variances[n_batches // 4 : n_batches // 2]), np.median(variances[n_batches // 2 :])
    if variances[-BATCHES_AFTER_SURPRISE:].max() > SURPRISE * later:
        return False
    before, after = np.log(batches.n_episodes.cumsum()[-2:]) // np.log(SKIPPING_GROWTH)
    return confirming or bool(MAX_VARIANCE >= later >= LEAST_IMPROVEMENT * earlier and before == after)
