"""A model to and from a checkpoint."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self

import torch as th
from stable_baselines3.common.save_util import load_from_zip_file

from algorithms.estimation.diagnostics import OVERRULING_GROWTH
from algorithms.estimation.doubts import Doubt
from algorithms.estimation.estimator import lasting_doubts
from algorithms.run.archive import File, damage_reported
from algorithms.run.identity import mixing_error
from algorithms.run.run import Run
from algorithms.sb3.checkpoints import COUNTERS, Checkpoint, savable
from algorithms.sb3.model import Model
from algorithms.training.buffers import Rollouts
from algorithms.training.orders import PARAMETERS
from rare_gym.nominal import parse_nominal
from rare_gym.nominal.words import nominal_in_words

DOUBTS = "doubts"  # among the parameters, where the proposal has any


class SavableModel(Model):
    def save(self, path: File, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None) -> None:
        """Write the whole run, atomically. `exclude=["rollout_buffer"]` leaves out the training episodes."""
        exclude = set(exclude or ())
        if exclude - {"rollout_buffer", "replay_buffer"} or include:
            raise ValueError('save() writes the whole run: only exclude=["rollout_buffer"] can change what is in it.')
        self._keep_proposal_for_owed()
        Checkpoint(
            run=self.run,
            given={name: getattr(self.arguments, name) is not None for name in ("nominal", "threshold")},
            counters={name: getattr(self, name) for name in COUNTERS},
            generator=dict(self.rng.bit_generator.state),
            seeds=self.reset_seeds,
            owed=self.owed,
            schedule=self.schedule.to_arrays(),
            buffer=self.rollout_buffer.data.arrays() if self.rollout_buffer.size() and not exclude else None,
            nominal=savable(self.nominal, self.policy.nominal),
            data=self._objects_to_save(),
            parameters=super().get_parameters(),
        ).write(path)

    def _objects_to_save(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("observation_space", "action_space", "tensorboard_log", "verbose")
        }

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy"], []

    def get_parameters(self) -> dict[str, Any]:
        doubts = _proposal_doubts(self.run)
        return super().get_parameters() | ({DOUBTS: doubts} if doubts else {})

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """Start from the proposal of a saved run, or of `get_parameters()`. Any warning about it comes along."""
        parameters = load_path_or_dict
        if not isinstance(parameters, dict):
            _, parameters, _ = load_from_zip_file(load_path_or_dict, device=device, load_data=False)
            parameters = {**parameters, DOUBTS: _proposal_doubts(Run.load(load_path_or_dict))}
        doubts = [Doubt(warning, until_episodes=until) for warning, until in parameters.get(DOUBTS, {}).items()]
        self._keep_proposal_for_owed()
        self._set_own_parameters(
            {name: state for name, state in parameters.items() if not name.startswith((DOUBTS, PARAMETERS))},
            exact_match,
            device,
        )
        self.record.doubt(*doubts)

    def _set_own_parameters(self, parameters: dict[str, Any], exact_match: bool, device: th.device | str) -> None:
        if "policy.optimizer" not in self._get_torch_save_params()[0]:
            # Format version 1 gave every algorithm one.
            parameters = {name: state for name, state in parameters.items() if name != "policy.optimizer"}
        if "policy" in parameters and (exact_match or "standardizer.transform" in parameters["policy"]):
            self._take_form_of(parameters["policy"])
        if "policy.optimizer" in parameters:  # format version 1 had no preference among starts
            parameters = {"policy.starts.optimizer": super().get_parameters()["policy.starts.optimizer"]} | parameters
        super().set_parameters(parameters, exact_match, device)

    def _take_form_of(self, state: dict[str, th.Tensor]) -> None:
        form = self._form_of(state, self.settings)
        own = replace(self.policy.form, specialist=self.policy.specialist is not None)
        if any(getattr(form, part) != getattr(own, part) for part in ("channel", "held", "specialist", "edges")):
            nominal = self.policy.nominal
            self._setup_policy(form)
            self.policy.nominal = nominal

    @classmethod
    def load(
        cls,
        path: File,
        env: Any = None,
        device: th.device | str = "cpu",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Open a saved run, to go on with it. Keywords replace saved arguments.

        Like any SB3 archive, the file can run code. To only read a run, use `Run.load`, which cannot.
        """
        saved = Checkpoint.read(path, custom_objects, print_system_info)
        if saved.run.algorithm != cls.algorithm_name:
            raise ValueError(
                f"{saved.name} holds a {saved.run.algorithm} run. Open it with {saved.run.algorithm}.load."
            )
        constructor: Any = cls
        model = constructor(**saved.arguments(kwargs), device=device, _init_setup_model=False)
        for name in ("tilt_controls", "specialist"):
            if kwargs.get(name) not in (None, saved.run.settings.get(name, False)):
                raise ValueError(f"{name} changes the networks' shape, which needs a new model.")
        model._restore(saved)
        if env is not None:
            model.set_env(env)
        else:
            model._restore_nominal(saved.nominal if kwargs.get("nominal") is None else kwargs["nominal"], kwargs)
        if model.nominal is not None:
            model.run.identity = replace(model.identity, nominal=nominal_in_words(model.nominal))
        return model

    def _restore(self, saved: Checkpoint) -> None:
        self.observation_space = saved.data["observation_space"]
        self.action_space = saved.data["action_space"]
        self.run = saved.run
        self.run.settings = self.arguments.plain
        self._weigh_batches_as_set()
        self._setup_model()
        try:
            self._set_own_parameters(saved.parameters, True, self.device)
        except (RuntimeError, ValueError) as error:
            raise ValueError(
                f"The networks in {saved.name} do not fit. Either it is damaged, or a keyword of load() changed their "
                f"shape, which needs a new model. ({error})"
            ) from error
        with damage_reported(saved.name):
            self.schedule.restore(saved.schedule)
            if saved.buffer is not None:
                self.rollout_buffer.add(Rollouts(**saved.buffer))
            self.rng.bit_generator.state = saved.generator
        vars(self).update(saved.counters)
        self.reset_seeds = saved.seeds
        self._owed = saved.owed
        self._count_recorded()

    def _weigh_batches_as_set(self) -> None:
        """Another weighting of the same episodes may hide a fault that the first has shown."""
        record = self.record
        equal = self.settings.batch_weighting == "equal"
        if equal != record.equal_weighting and record.batches:
            shown = self.run.estimate().warnings
            lasting = {doubt.warning: doubt for doubt in lasting_doubts(record)}
            record.equal_weighting = equal
            until = OVERRULING_GROWTH * record.n_episodes
            for warning in shown:
                if warning not in self.run.estimate().warnings:
                    record.doubt(Doubt(warning, warning in lasting, until_episodes=until))
        record.equal_weighting = equal

    def _restore_nominal(self, nominal: Any, overrides: dict[str, Any]) -> None:
        """For `predict`, where there is no environment."""
        if overrides.get("threshold", self.identity.threshold) != self.identity.threshold:
            raise mixing_error("threshold")
        if nominal is not None:
            self.nominal = nominal
            spaces = self.observation_space, self.action_space
            self.policy.nominal = parse_nominal(nominal, *spaces, most_categories=self._most_categories)
            if "nominal" in overrides and not self.identity.has_nominal(self.policy.nominal):
                raise mixing_error("nominal")


def _proposal_doubts(run: Run) -> dict[str, float]:
    """Each with the episodes that overrule it. No probability does, since the next problem may be another."""
    return {doubt.warning: doubt.until_episodes for doubt in lasting_doubts(run.record) if doubt.of_proposal}
