"""When a batch needs no training: on a cheap simulator that is most of a run's time."""

import numpy as np

from algorithms.estimation.record import Record
from algorithms.estimation.weights import Moments


def may_rest(record: Record, confirming: bool) -> bool:
    """Whether training would save no episodes. It always goes on after a batch with an unusually heavy weight.

    :param confirming: the run's end is fixed already.
    """
    tuning = record.tuning
    batches = Moments(*record.moments[record.arrived].T)
    n_batches = len(batches.n_episodes)
    if n_batches < tuning.batches_before_rest or tuning.resting_growth <= 1 or not batches.n_failures.all():
        return False
    variances = batches.n_episodes * np.exp(batches.log_sum_of_squares - 2 * batches.log_sum) - 1
    earlier, later = np.median(variances[n_batches // 4 : n_batches // 2]), np.median(variances[n_batches // 2 :])
    if variances[-tuning.batches_after_surprise :].max() > tuning.surprise * later:
        return False
    before, after = np.log(batches.n_episodes.cumsum()[-2:]) // np.log(tuning.resting_growth)
    return confirming or bool(later >= tuning.least_improvement * earlier and before == after)
