"""What a saved file holds besides the run, for a model to go on from. Reading it unpickles, as SB3's `load` does.

No class of `algorithms` is pickled, but for the base of a user's own policy.
"""

import io
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
from stable_baselines3.common.save_util import load_from_zip_file, save_to_zip_file

from algorithms.run import archive
from algorithms.run.run import Run, pack, unpack
from algorithms.simulation.seeds import ResetSeeds
from algorithms.training.orders import PARAMETERS, RUN, Order
from rare_gym.common.sb3 import acts_as_its_policy, is_sb3_policy, policy_of, training_normalizer
from rare_gym.nominal import Nominal

COUNTERS = ("episodes_started", "mean_length", "_n_updates")


@dataclass(frozen=True)
class Checkpoint:
    run: Run
    given: dict[str, bool]  # whether the nominal and the threshold were arguments, and not the environment's
    counters: dict[str, Any]
    generator: dict[str, Any]
    seeds: ResetSeeds
    owed: dict[str, Order]
    schedule: dict[str, np.ndarray]
    training: dict[str, np.ndarray]
    climb: dict[str, np.ndarray] | None
    buffer: dict[str, np.ndarray] | None
    real_data: dict[str, np.ndarray] | None  # of a run with a surrogate
    nominal: Any  # None if it could not be kept
    data: dict[str, Any]  # SB3's member: the spaces, and arguments that are not plain data
    parameters: dict[str, Any]
    name: str = ""

    def write(self, path: archive.File) -> None:
        header, groups = pack(self.run)
        header |= {"given": self.given, "counters": self.counters, "generator": self.generator}
        header["seeds"] = self.seeds.to_header()
        header["owed"] = {debtor: order.to_header() for debtor, order in self.owed.items()}
        groups["owed"] = {debtor: order.seeds for debtor, order in self.owed.items()}
        groups["schedule"] = self.schedule
        groups["training"] = self.training
        if self.climb is not None:
            groups["climb"] = self.climb
        if self.buffer is not None:
            groups["buffer"] = self.buffer
        if self.real_data is not None:
            groups["real_data"] = self.real_data
        groups["problem"]["nominal"] = np.empty(0, dtype=np.uint8)
        with suppress(Exception):  # that must not cost the run: `load` can be given the nominal again
            groups["problem"]["nominal"] = np.frombuffer(cloudpickle.dumps(self.nominal), dtype=np.uint8)
        content = io.BytesIO()
        owed = {PARAMETERS + debtor: order.parameters for debtor, order in self.owed.items()}
        save_to_zip_file(content, data=self.data, params=self.parameters | owed)
        archive.write(path, header, groups, content)

    @classmethod
    def read(cls, path: archive.File, custom_objects: dict[str, Any] | None, print_system_info: bool) -> "Checkpoint":
        contents = archive.read(path, whole=True)
        run = unpack(contents)
        run._refuse_resuming()
        header = contents.header
        nominal = None
        with suppress(Exception):  # one pickled by another SciPy may not open, and the record does not depend on it
            nominal = cloudpickle.loads(contents.groups["problem"]["nominal"].tobytes())
        with archive.damage_reported(contents.name):
            data, parameters, _ = load_from_zip_file(
                io.BytesIO(contents.whole),
                custom_objects=custom_objects,
                device="cpu",
                print_system_info=print_system_info,
            )
            if not data or {"observation_space", "action_space"} - data.keys():
                raise ValueError("its spaces cannot be read")
            owed = {
                debtor: Order.restored(plain, contents.groups["owed"][debtor], parameters.pop(PARAMETERS + debtor))
                for debtor, plain in header["owed"].items()
            }
            if run.record.n_owed and RUN not in owed:
                raise ValueError("the episodes that it owes are missing")
            return cls(
                run=run,
                given=header["given"],
                counters={name: header["counters"][name] for name in COUNTERS},
                generator=header["generator"],
                seeds=ResetSeeds(**header["seeds"]),
                owed=owed,
                schedule=contents.groups["schedule"],
                training=contents.groups["training"],
                climb=contents.groups.get("climb"),
                buffer=contents.groups.get("buffer"),
                real_data=contents.groups.get("real_data"),
                nominal=nominal,
                data=data,
                parameters=parameters,
                name=contents.name,
            )

    def arguments(self, overrides: dict[str, Any]) -> dict[str, Any]:
        """For the constructor."""
        saved = {"nominal": self.nominal, "threshold": self.run.identity.threshold}
        given = {name: value for name, value in saved.items() if self.given[name]}
        objects = {name: value for name, value in self.data.items() if not name.endswith("_space")}
        # Of these two the run has only a description.
        plain = {
            name: value for name, value in self.run.settings.items() if name not in ("learning_rate", "policy_kwargs")
        }
        return plain | objects | given | overrides


def savable(description: Any, parsed: Nominal | None) -> Any:
    """Of an SB3 nominal, the run's own copy of its policy: the user's may have been trained further."""
    if not (is_sb3_policy(description) and acts_as_its_policy(description)):
        return description
    return getattr(parsed, "policy", policy_of(description)) if training_normalizer(description) is None else None
