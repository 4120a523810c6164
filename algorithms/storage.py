"""Saved runs: an SB3 archive with two more members. docs/saving.md describes the format.

Nothing of this package is pickled, so moving a class never breaks an old file.
"""

import io
import json
import os
import platform
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import TYPE_CHECKING, Any, TypeVar

import cloudpickle
import numpy as np
import torch as th
from stable_baselines3.common.save_util import load_from_zip_file, save_to_zip_file

import algorithms
import rare_gym
from algorithms import keywords
from algorithms.analysis.failures import FailureStore
from algorithms.analysis.witnesses import Witnesses
from algorithms.buffers import Rollouts
from algorithms.files import HEADER, atomic_file, find_run, with_default_suffix
from algorithms.simulation.fingerprint import Fingerprint
from algorithms.simulation.problem import Identity
from rare_gym.nominal import Layout, parse_nominal
from rare_gym.sb3 import acts_as_its_policy, is_sb3_policy, policy_of, training_normalizer

if TYPE_CHECKING:
    from algorithms.base import RareEventAlgorithm

FORMAT_VERSION = 2
ARRAYS = "rare_gym.npz"
STORES = ("likeliest", "sampled", "nominal", "undecided")
COUNTERS = ("episodes_started", "mean_length", "stop_reason", "versions", "_n_updates")
File = str | os.PathLike[str] | io.BufferedIOBase
Model = TypeVar("Model", bound="RareEventAlgorithm")


def package_versions() -> dict[str, str]:
    names = ("gymnasium", "stable-baselines3", "torch", "numpy", "scipy")
    return {"rare-gym": rare_gym.__version__, "python": platform.python_version()} | {
        name: metadata.version(name) for name in names
    }


def _parts(model: "RareEventAlgorithm") -> dict[str, Any]:
    kept = {name: getattr(model.failure_store, name) for name in STORES}
    return {"record": model.record, "schedule": model.schedule, "witnesses": model.witnesses} | kept


def _pickled_nominal(model: "RareEventAlgorithm") -> np.ndarray:
    """Empty if it cannot be pickled. That must not cost the run: `load` can be given the nominal again."""
    nominal = model.nominal
    if is_sb3_policy(nominal) and acts_as_its_policy(nominal):
        # The run's own copy, since the user's may have been trained further.
        frozen = getattr(model.policy.nominal, "policy", policy_of(nominal))
        nominal = frozen if training_normalizer(nominal) is None else None
    try:
        return np.frombuffer(cloudpickle.dumps(nominal), dtype=np.uint8)
    except Exception:
        return np.empty(0, dtype=np.uint8)


def save(model: "RareEventAlgorithm", path: File, exclude: set[str], include: set[str]) -> None:
    if exclude - {"rollout_buffer", "replay_buffer"} or include:
        raise ValueError('save() writes the whole run: only exclude=["rollout_buffer"] can change what is in it.')
    identity = model.identity
    header = {
        "format_version": FORMAT_VERSION,
        "algorithm": next(cls.__name__ for cls in type(model).__mro__ if "accepted_options" in vars(cls)),
        "arguments": model.describe(),
        "given": {name: model.given[name] is not None for name in ("nominal", "threshold")},
        "identity": {"threshold": identity.threshold, "layout": identity.layout, "parameters": identity.parameters},
        "counters": {name: getattr(model, name) for name in COUNTERS},
        "recipe": keywords.encode(model.recipe),
        "generator": model.rng.bit_generator.state,
    }
    groups = {name: part.to_arrays() for name, part in _parts(model).items()}
    groups["problem"] = {
        "observations": identity.observations,
        "signature": identity.signature,
        "nominal": _pickled_nominal(model),
    }
    if identity.fingerprint is not None:
        groups["problem"]["fingerprint"] = identity.fingerprint.plays
    if model.rollout_buffer.size() and not exclude:
        groups["buffer"] = model.rollout_buffer.data.arrays()
    data = {name: getattr(model, name) for name in ("observation_space", "action_space", "tensorboard_log", "verbose")}
    data |= {
        name: getattr(model, name) for name in ("learning_rate", "policy_kwargs") if name in model.accepted_options
    }
    if model.policy_class not in model.policy_aliases.values():
        data["policy"] = model.policy_class

    content = io.BytesIO()
    save_to_zip_file(content, data=data, params=model.get_parameters())
    with zipfile.ZipFile(content, "a") as archive:
        archive.writestr(HEADER, json.dumps(header, indent=1, default=lambda number: number.item()))
        with archive.open(ARRAYS, "w", force_zip64=True) as member:
            arrays = {f"{group}.{name}": array for group, named in groups.items() for name, array in named.items()}
            packed = io.BytesIO()
            np.savez(packed, **arrays)
            member.write(packed.getbuffer())
    if isinstance(path, str | os.PathLike):
        with atomic_file(with_default_suffix(path)) as file:
            file.write(content.getbuffer())
    else:
        path.write(content.getbuffer())


def _upgrade_version_1(header: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> None:
    """It had no undecided episodes and no fingerprint, and kept keywords as plain JSON."""
    header["recipe"] = keywords.encode(header["counters"].pop("recipe"))
    groups["problem"]["observations"] = groups["problem"].pop("probes")
    groups["record"] |= {"undecided": np.empty(0, dtype=np.intp), "problem_changed": np.array(False)}
    for name in ("likeliest", "sampled", "nominal"):
        groups[name]["error"] = np.full(len(groups[name]["lengths"]), "")
    groups["witnesses"] = Witnesses(header["identity"]["threshold"]).to_arrays()
    groups["undecided"] = FailureStore().undecided.to_arrays()


class SavedRun:
    def __init__(
        self, path: File, custom_objects: dict[str, Any] | None = None, print_system_info: bool = False
    ) -> None:
        if isinstance(path, str | os.PathLike):
            found = find_run(path)
            self._name, content = str(found), io.BytesIO(found.read_bytes())
        else:
            if path.seekable():
                path.seek(0)
            self._name, content = "The file", io.BytesIO(path.read())

        with self._damage_reported(), zipfile.ZipFile(content) as archive:
            self.header = json.loads(archive.read(HEADER))
            newer = self.header["format_version"] > FORMAT_VERSION
        if newer:
            raise ValueError(
                f"{self._name} has format version {self.header['format_version']}, from a newer rare-gym; this one "
                f"reads up to version {FORMAT_VERSION}. Upgrade rare-gym to open it."
            )
        self._groups: dict[str, dict[str, np.ndarray]] = {}
        with self._damage_reported(), zipfile.ZipFile(content) as archive:
            if broken := archive.testzip():
                raise zipfile.BadZipFile(f"wrong checksum in {broken}")
            for key, array in np.load(io.BytesIO(archive.read(ARRAYS))).items():
                # A version 1 file written under NumPy before 2.2 also holds an array "allow_pickle".
                group, _, name = key.partition(".")
                self._groups.setdefault(group, {})[name] = array
            if self.header["format_version"] == 1:
                _upgrade_version_1(self.header, self._groups)
            self.recipe: dict[str, Any] | None = keywords.decode(self.header["recipe"])
            data, self._parameters, _ = load_from_zip_file(
                content, custom_objects=custom_objects, device="cpu", print_system_info=print_system_info
            )
            self._data = data or {}
            self._spaces = self._data.pop("observation_space"), self._data.pop("action_space")

    @contextmanager
    def _damage_reported(self) -> Iterator[None]:
        try:
            yield
        except ImportError:
            raise
        except Exception as error:
            raise ValueError(
                f"{self._name} is damaged, or is not a run saved by rare-gym ({error}). Use an earlier checkpoint."
            ) from error

    @property
    def algorithm(self) -> type["RareEventAlgorithm"]:
        return getattr(algorithms, self.header["algorithm"])

    def build(self, cls: type[Model], env: Any, device: th.device | str, overrides: dict[str, Any]) -> Model:
        header, problem = self.header, self._groups["problem"]
        if header["algorithm"] not in (base.__name__ for base in cls.__mro__):
            raise ValueError(
                f"{self._name} holds a {header['algorithm']} run. Open it with {header['algorithm']}.load."
            )
        saved = header["identity"]
        fingerprint = Fingerprint(problem["fingerprint"]) if "fingerprint" in problem else None
        identity = Identity(
            saved["threshold"],
            Layout(*saved["layout"]),
            saved["parameters"],
            problem["observations"],
            problem["signature"],
            fingerprint,
        )
        nominal = overrides.get("nominal")
        if nominal is None:
            # One pickled by another SciPy may not open. The record does not depend on it.
            with suppress(Exception):
                nominal = cloudpickle.loads(problem["nominal"].tobytes())
        given = {"nominal": nominal, "threshold": identity.threshold}
        arguments = header["arguments"] | self._data | {name: given[name] for name in given if header["given"][name]}
        model = cls(**arguments | overrides, device=device, _init_setup_model=False)
        model.observation_space, model.action_space = self._spaces
        model.identity, model.nominal = identity, nominal
        model._setup_model()
        try:
            model.set_parameters(self._parameters, device=device)
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"The networks in {self._name} do not fit. Either it is damaged, or a keyword of load() changed their "
                f"shape, which needs a new model. ({error})"
            ) from error
        with self._damage_reported():
            self._restore(model)

        if env is not None:
            model.set_env(env)
            return model
        if nominal is not None:
            model.policy.nominal = parse_nominal(nominal, *self._spaces)
        if overrides.get("threshold", identity.threshold) != identity.threshold:
            raise ValueError(identity.mixing_error("threshold"))
        if "nominal" in overrides and model.policy.nominal and not identity.has_nominal(model.policy.nominal):
            raise ValueError(identity.mixing_error("nominal"))
        return model

    def _restore(self, model: "RareEventAlgorithm") -> None:
        for name, part in _parts(model).items():
            part.restore(self._groups[name])
        if "buffer" in self._groups:
            model.rollout_buffer.add(Rollouts(**self._groups["buffer"]))
        for name in COUNTERS:
            setattr(model, name, self.header["counters"][name])
        model.recipe = self.recipe
        model.rng.bit_generator.state = self.header["generator"]
        model._count_recorded()
