"""Which episodes are running, kept where another process can read it when this one has died or hangs."""

import mmap
import signal
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

CLOCK, TEXT = struct.Struct("d"), struct.Struct("240s")
SIZE = CLOCK.size + TEXT.size
_board: mmap.mmap | bytearray = bytearray(SIZE)


class Status(NamedTuple):
    episodes: str  # "" while none runs
    last_step: float  # by time.monotonic(); infinite where a time limit of their own holds


def publish_to(path: str) -> None:
    global _board
    with Path(path).open("r+b") as file:
        _board = mmap.mmap(file.fileno(), SIZE)


def read(board: bytes) -> Status:
    return Status(board[CLOCK.size :].rstrip(b"\0").decode(), *CLOCK.unpack_from(board))


def in_words(first: int, n_episodes: int, seed: int) -> str:
    if n_episodes == 1:
        return f"episode {first} (reset seed {seed})"
    return f"the episodes {first} to {first + n_episodes - 1} (the first with reset seed {seed})"


def exit_in_words(code: int) -> str:
    return f"the signal {signal.strsignal(-code)!r}" if code < 0 else f"the code {code}"


def note_step(is_timed: bool = False) -> None:
    CLOCK.pack_into(_board, 0, float("inf") if is_timed else time.monotonic())


def note_episodes(words: str) -> None:
    TEXT.pack_into(_board, CLOCK.size, words.encode())


@contextmanager
def running(words: str, is_timed: bool = False) -> Iterator[None]:
    note_step(is_timed)
    note_episodes(words)
    try:
        yield
    except KeyboardInterrupt as stop:
        if episodes := read(bytes(_board)).episodes:
            stop.add_note(f"It was running {episodes}.")
        raise
    finally:
        note_episodes("")
