"""Torch's thread count, borrowed and given back."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch as th


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """For networks this small more threads are slower, and would make results depend on the machine's cores."""
    before = th.get_num_threads()
    th.set_num_threads(1)
    try:
        yield
    finally:
        th.set_num_threads(before)
