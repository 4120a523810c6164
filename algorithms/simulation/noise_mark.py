"""Tells copies of a simulator that ignore their seeds, and yet draw the same noise, by the first play of each."""

import hashlib
from collections.abc import Callable

import numpy as np

from algorithms.run.fingerprint import Fingerprint


class NoiseMark:
    """Of one copy. It is for the first run that asks, since a later one has the noise that follows."""

    def __init__(self, is_wanted: bool) -> None:
        self._is_wanted = is_wanted
        self._mark: str | None = None

    def from_survey(self, fingerprint: Fingerprint) -> None:
        if self._is_wanted and self._mark is None and fingerprint.is_noisy:
            self._mark = _digest(fingerprint.plays[0, fingerprint.probes])

    def from_play(self, fingerprint: Fingerprint, play: Callable[[Fingerprint], np.ndarray]) -> None:
        if not (self._is_wanted and fingerprint.is_noisy):
            return
        mark = _digest(play(fingerprint))
        # A play that recurs is of a global generator, which others may have drawn from since the first.
        if self._mark is None or mark == _digest(play(fingerprint)):
            self._mark = mark

    def take(self) -> str | None:
        mark, self._mark, self._is_wanted = self._mark, None, False
        return mark


def _digest(outcomes: np.ndarray) -> str:
    return hashlib.blake2b(outcomes.tobytes(), digest_size=8).hexdigest()
