"""What a look at the simulator's own luck means for an estimate."""

from collections.abc import Sequence

import numpy as np

from algorithms.estimation.doubts import Doubt

RARE_WEIGHT = 0.1  # of an episode's luck; such episodes together are about one in a thousand of the nominal's
MAX_SHARE = 0.2  # of the estimate; less is within what a look of few episodes gets wrong
FAILURES_TO_COUNT = 200.0  # a run that meets so many of them needs no help
LEAST_REPLAYS = 4
MAX_KEPT = 0.5  # of near-failures that stay such with other luck
SERVE_IT = "Add rare_gym.SimulatorNoise() to the AdversarialWrapper's disturbances, so that it can be made likelier."
SERVE_MORE = "SimulatorNoise does not serve those draws: raise its survey_episodes= or its max_draws=."


def rare_luck(
    log_weights: np.ndarray, of_luck: np.ndarray, failed: np.ndarray, sites: Sequence[str], advice: str
) -> list[Doubt]:
    """From each episode's log-weights for its disturbances and for its luck, and the site of its farthest draw."""
    masses = np.exp(log_weights + of_luck) * (failed & (of_luck < np.log(RARE_WEIGHT)))
    if not (probability := float(masses.mean())):
        return []
    warning = (
        f"Failures that need rare luck of the simulator's own have a probability of very roughly {probability:.1g}, "
        f"and the run hardly meets them, so the estimate may be far too low. That luck is drawn from np_random in "
        f"{sites[masses.argmax()]}. {advice}"
    )
    return [Doubt(warning, False, probability / MAX_SHARE, FAILURES_TO_COUNT / probability)]


def owed_to_luck(kept: np.ndarray, sites: Sequence[str], advice: str) -> str:
    """From whether each near-failure was one again, with the same disturbances and another seed."""
    if len(kept) < LEAST_REPLAYS or kept.mean() >= MAX_KEPT:
        return ""
    return (
        f"The worst episodes owe much to the simulator's own luck: with the same disturbances and another seed, only "
        f"{kept.sum()} of {len(kept)} came as near to failure. It draws from np_random in {'; '.join(sites)}. {advice}"
    )
