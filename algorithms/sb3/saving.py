"""A `Model` to and from a checkpoint, and its parameters to and from another's."""

from dataclasses import replace
from typing import Any

import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from algorithms.estimation.doubts import Doubt
from algorithms.estimation.estimator import lasting_doubts, reweigh
from algorithms.proposals.former_names import renamed_parameters
from algorithms.proposals.policies import ProposalPolicy, form_in
from algorithms.run.archive import damage_reported
from algorithms.run.identity import mixing_error
from algorithms.run.run import Run
from algorithms.run.surrogate_names import is_learned
from algorithms.sb3.checkpoints import COUNTERS, Checkpoint, savable
from algorithms.simulation.problem import most_categories
from algorithms.surrogates.real_data import RealData
from algorithms.training.buffers import Rollouts
from algorithms.training.climb import Climb
from algorithms.training.orders import PARAMETERS
from rare_gym.nominal import parse_nominal
from rare_gym.nominal.words import nominal_in_words

DOUBTS = "doubts"  # among the parameters, where the proposal has any


def checkpoint_of(model: Any, with_buffer: bool) -> Checkpoint:
    names = ["observation_space", "action_space", "tensorboard_log", "verbose"]
    if isinstance(model.policy, ProposalPolicy):
        names += ["learning_rate", "policy_kwargs"]
    data = {name: getattr(model, name) for name in names}
    if model.policy_class not in model.policy_aliases.values():
        data["policy"] = model.policy_class
    has_surrogate = model.arguments.surrogate is not None
    with_buffer &= not has_surrogate  # its episodes are cheap, and the file is written after every real one
    return Checkpoint(
        run=model.run,
        given={name: getattr(model.arguments, name) is not None for name in ("nominal", "threshold")},
        counters={name: getattr(model, name) for name in COUNTERS},
        generator=dict(model.rng.bit_generator.state),
        seeds=model.reset_seeds,
        owed=model.owed,
        schedule=model.schedule.to_arrays(),
        training=model.training_record.to_arrays(),
        climb=model.climb.to_arrays(),
        buffer=model.rollout_buffer.data.arrays() if with_buffer and model.rollout_buffer.size() else None,
        real_data=model.real_data.to_arrays() if has_surrogate else None,
        nominal=savable(model.nominal, model.policy.nominal),
        data=data,
        parameters=BaseAlgorithm.get_parameters(model),
    )


def restored(algorithm: Any, saved: Checkpoint, env: Any, device: th.device | str, overrides: dict[str, Any]) -> Any:
    if saved.run.algorithm != algorithm.algorithm_name:
        raise ValueError(f"{saved.name} holds a {saved.run.algorithm} run. Open it with {saved.run.algorithm}.load.")
    model = algorithm(**saved.arguments(overrides), device=device, _init_setup_model=False)
    for name in ("tilt_controls", "specialist"):
        if overrides.get(name) not in (None, saved.run.settings.get(name, False)):
            raise ValueError(f"{name} changes the networks' shape, which needs a new model.")
    if _kind_of(model.arguments.surrogate) != (kind := _kind_of(saved.run.settings.get("surrogate"))):
        raise ValueError(f"{saved.name} was run {kind}, and episodes of another kind cannot join it. Start a new run.")
    _restore(model, saved)
    if env is not None:
        model.set_env(env)
    else:
        _restore_nominal(model, saved.nominal if overrides.get("nominal") is None else overrides["nominal"], overrides)
    if model.nominal is not None:
        model.run.identity = replace(model.identity, nominal=nominal_in_words(model.nominal))
    return model


def _kind_of(surrogate: Any) -> str:
    if surrogate is None:
        return "without a surrogate"
    return "with a surrogate that it learned" if is_learned(surrogate) else "with a surrogate that was given"


def _restore(model: Any, saved: Checkpoint) -> None:
    model.observation_space = saved.data["observation_space"]
    model.action_space = saved.data["action_space"]
    model.run = saved.run
    model.run.settings = model.arguments.plain
    reweigh(model.record, equal=model.settings.batch_weighting == "equal")
    model._setup_model()
    try:
        set_parameters(model, saved.parameters, True, model.device)
    except (RuntimeError, ValueError) as error:
        raise ValueError(
            f"The networks in {saved.name} do not fit. Either it is damaged, or a keyword of load() changed their "
            f"shape, which needs a new model. ({error})"
        ) from error
    with damage_reported(saved.name):
        model.schedule.restore(saved.schedule)
        model.training_record.restore(saved.training)
        if saved.climb is not None:
            model.climb = Climb.restored(saved.climb)
        if saved.buffer is not None:
            model.rollout_buffer.add(Rollouts(**saved.buffer))
        if saved.real_data is not None:
            model.real_data = RealData.restored(saved.real_data)
        model.rng.bit_generator.state = saved.generator
    vars(model).update(saved.counters)
    model.reset_seeds = saved.seeds
    model._owed = saved.owed
    model._count_recorded()


def _restore_nominal(model: Any, nominal: Any, overrides: dict[str, Any]) -> None:
    """For `predict`, where there is no environment."""
    identity = model.identity
    if overrides.get("threshold", identity.threshold) != identity.threshold:
        raise mixing_error("threshold")
    if nominal is not None:
        model.nominal = nominal
        spaces = model.observation_space, model.action_space
        model.policy.nominal = parse_nominal(nominal, *spaces, most_categories=most_categories(identity))
        if "nominal" in overrides and not identity.has_nominal(model.policy.nominal):
            raise mixing_error("nominal")


def with_doubts(parameters: dict[str, Any], run: Run) -> dict[str, Any]:
    """Each goes with the episodes that overrule it. No probability does, since the next problem may be another."""
    doubts = {doubt.warning: doubt.until_episodes for doubt in lasting_doubts(run.record) if doubt.of_proposal}
    return parameters | ({DOUBTS: doubts} if doubts else {})


def parameters_and_doubts(path_or_dict: Any, device: th.device | str) -> tuple[dict[str, Any], list[Doubt]]:
    parameters = path_or_dict
    if not isinstance(parameters, dict):
        _, parameters, _ = load_from_zip_file(path_or_dict, device=device, load_data=False)
        parameters = with_doubts(parameters, Run.load(path_or_dict))
    doubts = [Doubt(warning, until_episodes=until) for warning, until in parameters.get(DOUBTS, {}).items()]
    return {name: state for name, state in parameters.items() if not name.startswith((DOUBTS, PARAMETERS))}, doubts


def set_parameters(model: Any, parameters: dict[str, Any], exact_match: bool, device: th.device | str) -> None:
    """The policy takes the form of the one that they are from."""
    parameters = renamed_parameters(parameters)
    if "policy" in parameters and (exact_match or "standardizer.transform" in parameters["policy"]):
        _take_form_of(model, parameters["policy"])
    own = BaseAlgorithm.get_parameters(model)
    if "policy.optimizer" not in own:  # format version 1 gave every algorithm one
        parameters.pop("policy.optimizer", None)
    elif "policy.optimizer" in parameters:  # a family that is newer than the file keeps its own
        parameters = {name: state for name, state in own.items() if name != "policy"} | parameters
    BaseAlgorithm.set_parameters(model, parameters, exact_match, device)


def _take_form_of(model: Any, state: dict[str, th.Tensor]) -> None:
    policy = model.policy
    form, own = (form_in(one, model.settings, model.identity.layout) for one in (state, policy.state_dict()))
    if form != own:
        model._setup_policy(form)
        model.policy.nominal = policy.nominal
