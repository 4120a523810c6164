"""The zip file of a saved run, read without unpickling. docs/methods/saved-runs.md describes it."""

import io
import json
import math
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from algorithms.analysis.files import HEADER, atomic_file, find_run, with_default_suffix
from algorithms.run import version_1, version_2

FORMAT_VERSION = 3
ARRAYS = "rare_gym.npz"
SB3_DATA = "data"
# We store without compression, so a run of any size passes. The rest is room for one that was zipped again.
MAX_GROWTH = 256 * 2**20
MAX_JSON_BYTES = 32 * 2**20

File = str | os.PathLike[str] | io.BufferedIOBase
Groups = dict[str, dict[str, np.ndarray]]


class TooLarge(ValueError):
    pass


@dataclass(frozen=True)
class Contents:
    """In the current format, whatever the file's. `header["format_version"]` stays the file's own."""

    name: str
    header: dict[str, Any]
    groups: Groups
    whole: bytes  # the file itself, for SB3 to read its members from; empty unless asked for


def write(path: File, header: dict[str, Any], groups: Groups, sb3_archive: io.BytesIO) -> None:
    """Add our two members to an SB3 archive, and write it atomically."""
    arrays: dict[str, Any] = {
        f"{group}.{name}": array for group, named in groups.items() for name, array in named.items()
    }
    packed = io.BytesIO()
    np.savez(packed, **arrays)
    header = {"format_version": FORMAT_VERSION} | header
    with zipfile.ZipFile(sb3_archive, "a") as archive:
        archive.writestr(HEADER, json.dumps(header, indent=1, default=lambda number: number.item()))
        with archive.open(ARRAYS, "w", force_zip64=True) as member:
            member.write(packed.getbuffer())
    if isinstance(path, str | os.PathLike):
        with atomic_file(with_default_suffix(path)) as file:
            file.write(sb3_archive.getbuffer())
    else:
        path.write(sb3_archive.getbuffer())


def read(path: File, whole: bool = False) -> Contents:
    name = str(find_run(path)) if isinstance(path, str | os.PathLike) else "The file"
    with _opened(path) as file:
        limit = file.seek(0, os.SEEK_END) + MAX_GROWTH
        with damage_reported(name):
            archive = _bounded_zip(file, limit)
            header = _json_member(archive, HEADER)
            version = header["format_version"]
            if type(version) is not int or version < 1:
                raise ValueError(f"the format version is {version!r}")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{name} has format version {version}, from a newer rare-gym; this one reads up to version "
                f"{FORMAT_VERSION}. Upgrade rare-gym to open it."
            )
        with damage_reported(name):
            if broken := archive.testzip():
                raise zipfile.BadZipFile(f"wrong checksum in {broken}")
            groups = _groups(_bounded_zip(io.BytesIO(_member(archive, ARRAYS)), limit))
            if version == 1:
                version_1.upgrade(header, groups, _json_member(archive, SB3_DATA))
            if version <= 2:
                version_2.upgrade(header, groups)
        file.seek(0)
        return Contents(name, header, groups, file.read() if whole else b"")


@contextmanager
def damage_reported(name: str) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise
    except TooLarge as error:
        raise ValueError(f"{name} is refused: {error}. If you trust it, zip it again without compression.") from None
    except Exception as error:
        raise ValueError(
            f"{name} is damaged, or is not a run saved by rare-gym ({error}). Use an earlier checkpoint."
        ) from error


def _opened(path: File) -> Any:
    if isinstance(path, str | os.PathLike):
        return find_run(path).open("rb")
    return nullcontext(path if path.seekable() else io.BytesIO(path.read()))


def _bounded_zip(file: IO[bytes], limit: int) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(file)
    size = sum(member.file_size for member in archive.infolist())
    if size > limit:
        raise TooLarge(
            f"it would unpack to {size / 2**20:,.0f} MB, and the limit is its own size plus {MAX_GROWTH // 2**20} MB"
        )
    # Python unpacks the other methods without a bound, whatever size a member claims.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in archive.infolist()):
        raise TooLarge("its compression is not deflate, so its size cannot be held to a limit")
    return archive


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)  # no more than it claims, and to its checksum


def _json_member(archive: zipfile.ZipFile, name: str) -> Any:
    if archive.getinfo(name).file_size > MAX_JSON_BYTES:
        raise ValueError(f"{name} is too large: over the limit of {MAX_JSON_BYTES // 2**20} MB")
    return json.loads(_member(archive, name))


def _groups(arrays: zipfile.ZipFile) -> Groups:
    groups: Groups = {}
    for member in arrays.namelist():
        # A version 1 file written under NumPy before 2.2 also holds an array "allow_pickle", in no group.
        group, _, name = member.removesuffix(".npy").partition(".")
        groups.setdefault(group, {})[name] = _array(_member(arrays, member))
    return groups


def _array(content: bytes) -> np.ndarray:
    """NumPy allocates whatever shape a file claims, so the claim is checked first."""
    stream = io.BytesIO(content)
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if dtype.kind not in "biufU" or max(shape, default=0) > MAX_GROWTH + len(content):
        raise ValueError(f"an array of type {dtype} and shape {shape} is none of ours")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError("an array is not of the size that it claims")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
