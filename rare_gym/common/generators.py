"""The global random generators, borrowed and given back."""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np


@contextmanager
def global_generators_kept() -> Iterator[None]:
    """A simulator that draws from one of them gives the same run with checks as without.

    It must span a whole check. Around each play it would repeat the noise, which would then pass for none.
    """
    states = random.getstate(), np.random.get_state()
    try:
        with sys.modules["torch"].random.fork_rng(devices=[]) if "torch" in sys.modules else nullcontext():
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
