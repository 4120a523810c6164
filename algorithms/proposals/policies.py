"""The proposal as an SB3 policy."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch as th
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate
from stable_baselines3.common.policies import BasePolicy
from torch import nn

from algorithms.proposals.controls import channel_to_tilt
from algorithms.proposals.families import FAMILIES
from algorithms.proposals.former_names import renamed_state
from algorithms.proposals.interface import Family
from algorithms.proposals.mixture import Mixture, Role
from algorithms.proposals.networks import Ensemble
from algorithms.proposals.tilt import Proposal, Tilt, TiltForm, spread_components, tilt_samplers
from algorithms.run.episodes import N_EXTRA_COLUMNS, STEP_COLUMN
from algorithms.training.buffers import Steps
from algorithms.training.orders import Stage
from algorithms.training.settings import Settings
from algorithms.training.standardizer import Standardizer
from rare_gym.common.flat import action_bounds, flatten_observations, numeric_entries, observation_size, shape_actions
from rare_gym.common.validation import count
from rare_gym.nominal import Layout, Nominal
from rare_gym.nominal.parts import Part
from rare_gym.wrapping.channel import NO_CHANNEL, ControlChannel


def form_for(settings: Settings, layout: Layout, offered: ControlChannel, held: Part | None) -> TiltForm:
    """Of a new policy, for what the problem has to offer."""
    of_step = held.rest.layout if held is not None and held.rest.columns else layout
    return TiltForm.of(settings, layout, channel_to_tilt(settings, of_step, offered), held)


def form_in(state: dict[str, Any], settings: Settings, layout: Layout) -> TiltForm:
    """Of the policy that saved this state. One of format version 1 has the network alone."""
    memories = [0, int(state.get("memory_size", 0))]
    channel = ControlChannel(*state["controls.channel"].tolist() if "controls.channel" in state else memories)
    held = Part(layout, tuple(state["held_columns"].tolist())) if "held_columns" in state else None
    specialist = any(name.endswith(".share") for name in state)
    form = TiltForm.of(settings, layout, NO_CHANNEL, held)
    return replace(form, channel=channel, specialist=specialist, edges="has_edges" in state)


class TiltedPolicy(BasePolicy):
    """A tilt of the nominal, and the families that suit the problem, each as the attribute of its name.

    A subclass sets `sampler`, the tilt that episodes are drawn from.
    """

    family_classes: ClassVar[tuple[type[Family], ...]] = FAMILIES
    sampler: Proposal
    initial_state: Any
    shares: th.Tensor  # of the learned proposals among themselves
    adapted: th.Tensor  # until then, the nominal itself is drawn from

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        nominal: Nominal | None,
        form: TiltForm,
        n_proposals: int = 1,
        standardize: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(observation_space, action_space)
        self.nominal = nominal
        self.form = form
        self.n_proposals = n_proposals
        self.n_initial_inputs = observation_size(observation_space) + N_EXTRA_COLUMNS
        self.n_inputs = form.n_held_inputs + form.channel.memory_size + self.n_initial_inputs
        self._standardize = standardize
        self._seed = seed
        self._rng = np.random.default_rng(seed)  # for predict() alone
        self.standardizer = Standardizer(self.n_inputs, standardize)
        self.register_buffer("shares", th.full((n_proposals,), 1 / n_proposals, dtype=th.float64))
        self.register_buffer("adapted", th.tensor(False))
        # So that saved parameters tell what they were made for. A buffer of None is not saved.
        self.register_buffer("has_edges", th.tensor(True) if form.edges else None)
        has_memories_alone = form.channel.memory_size and not form.channel.control_size
        self.register_buffer("memory_size", th.tensor(form.channel.memory_size) if has_memories_alone else None)
        self.register_buffer("held_columns", None if form.held is None else th.tensor(form.held.columns))
        self.families = [family(self, seed) for family in self.family_classes if family.suits(self)]
        for family in self.families:
            self.add_module(family.name, family)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        renamed = renamed_state(state_dict)
        for family in self.families:  # one that is newer than the file starts afresh
            if not any(name.startswith(f"{prefix}{family.name}.") for name in renamed):
                renamed |= family.state_dict(prefix=f"{prefix}{family.name}.")
        state_dict.clear()
        state_dict.update(renamed)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @property
    def device(self) -> th.device:
        """SB3's looks at the parameters, and there may be none."""
        return self.shares.device

    @property
    def needs_every_batch(self) -> bool:
        return any(family.needs_every_batch for family in self.families)

    def tensor(self, array: np.ndarray) -> th.Tensor:
        return th.from_numpy(np.require(array, np.float32, ["C", "W"])).to(self.device)

    def features(self, states: np.ndarray) -> th.Tensor:
        return self.tensor(self.standardizer.frozen()(states))

    def mixture(self, stage: Stage) -> Mixture:
        """Of all the families, as they are now."""
        mixture = Mixture(self.form)
        for family in self.families:
            mixture = family.join(mixture, self, stage)
        return mixture

    def can_learn_from(self, mixture: Mixture) -> bool:
        """An owed batch may be of a proposal that saw other states."""
        return (mixture.form.channel, mixture.form.held) == (self.form.channel, self.form.held)

    def optimizers(self) -> list[str]:
        """The paths of its own optimiser and its families'."""
        return [f"{name}.optimizer".lstrip(".") for name, part in self.named_modules() if hasattr(part, "optimizer")]

    def held_log_probs(self) -> np.ndarray:
        """The nominal's, of the held choices: (1, choices, categories). Only a fixed nominal has a held part."""
        if self.nominal is None or self.form.held is None:
            raise ValueError("The policy has no nominal with held values.")
        return self.form.held.log_probs(self.nominal.given(np.empty((1, 0))).log_probs)

    def predict(
        self, observation: Any, state: Any = None, episode_start: np.ndarray | None = None, deterministic: bool = False
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """A disturbance for one observation or a batch.

        Pass the returned state back in: it holds the step count, which proposal each episode follows, and held values.
        The return so far and the memory are taken as zero, and a deterministic disturbance is the tilt's alone.
        """
        if self.nominal is None:
            raise ValueError("The nominal could not be read from the saved file. Load it with env= or nominal=.")
        observations, batched = self._flatten(observation)
        n_rows = len(observations)
        shares = self.shares.cpu().numpy()
        fresh = np.full(n_rows, shares.argmax()) if deterministic else self._rng.choice(len(shares), n_rows, p=shares)
        steps, members, *earlier = (np.zeros(n_rows), fresh) if state is None else state
        if episode_start is not None:
            steps = np.where(episode_start, 0, steps)
            members = np.where(episode_start, fresh, members)
        states = np.hstack([observations, np.zeros((n_rows, N_EXTRA_COLUMNS))])
        states[:, STEP_COLUMN] = steps
        nominal = self.nominal.given(observations)
        held = self.form.held
        if held is None:
            draws = self._step_draws(states, np.empty((n_rows, 0)), members, nominal.log_probs, deterministic)
        else:
            draws = np.empty((n_rows, len(held.columns) + len(held.rest.columns)), dtype=np.float32)
            values = self._held_draws(states, members, deterministic)
            draws[:, held.indices] = values = np.where(steps[:, None] > 0, earlier[0], values) if earlier else values
            if self.form.held_form is not None:
                log_probs = held.rest.log_probs(nominal.log_probs)
                draws[:, held.rest.indices] = self._step_draws(states, values, members, log_probs, deterministic)
            earlier = [values]
        actions = shape_actions(self.action_space, nominal.actions(draws).clip(*action_bounds(self.action_space)))
        return actions if batched else actions[0], (steps + 1, members, *earlier)

    def _held_draws(self, states: np.ndarray, members: np.ndarray, deterministic: bool) -> np.ndarray:
        log_probs = self.held_log_probs()
        if self.form.held_form is None:
            return self._step_draws(states, np.empty((len(states), 0)), members, log_probs, deterministic)
        return self._draws(self.initial_state.held.frozen(), states, log_probs, deterministic)

    def _step_draws(
        self, states: np.ndarray, held: np.ndarray, members: np.ndarray, log_probs: np.ndarray, deterministic: bool
    ) -> np.ndarray:
        channel = self.form.channel
        states = np.hstack([held, channel.with_memories(states, np.zeros((len(states), sum(channel))))])
        samplers: list[Any]
        if self.adapted and not deterministic:
            samplers = [one.sampler for one in self.mixture(Stage(Settings())).components if one.role == Role.MAIN]
        else:
            samplers = tilt_samplers(self)
        candidates = [self._draws(sampler, states, log_probs, deterministic) for sampler in samplers]
        return np.array(candidates)[members, np.arange(len(states))]

    def _draws(self, sampler: Any, states: np.ndarray, log_probs: np.ndarray, deterministic: bool) -> np.ndarray:
        if deterministic:
            return sampler.mode(states, log_probs)
        return sampler.begin(np.empty((len(states), 0)), self._rng)(np.arange(len(states)), states, log_probs).draws

    def _predict(self, observation: Any, deterministic: bool = False) -> th.Tensor:
        if isinstance(observation, dict):
            arrays: Any = {key: part.cpu().numpy() for key, part in observation.items()}
        else:
            arrays = observation.cpu().numpy()
        return th.as_tensor(self.predict(arrays, deterministic=deterministic)[0], device=self.device)

    def _flatten(self, observation: Any) -> tuple[np.ndarray, bool]:
        space = self.observation_space
        leaf_space = space
        leaf = observation
        while isinstance(leaf_space, spaces.Dict | spaces.Tuple):
            if isinstance(leaf, np.ndarray):  # get_env() flattens nested observations
                return np.atleast_2d(observation).astype(np.float64), observation.ndim > 1
            key, leaf_space = numeric_entries(leaf_space)[0]
            leaf = leaf[key]
        if np.shape(leaf) == (leaf_space.shape or ()):
            return flatten_observations(space, [observation]), False
        if np.shape(leaf)[1:] != (leaf_space.shape or ()):
            raise ValueError(f"The observation has shape {np.shape(leaf)}, but the space is {leaf_space}.")
        return flatten_observations(space, list(iterate(batch_space(space, len(leaf)), observation))), True

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = "observation_space", "action_space", "nominal", "form", "n_proposals"
        return {name: getattr(self, name) for name in names} | {"standardize": self._standardize, "seed": self._seed}


class ProposalPolicy(TiltedPolicy):
    """Holds the networks that learn (`actor`) and their moving average (`sampler`).

    Users set `net_arch`, `activation_fn`, `optimizer_class` and `optimizer_kwargs` through `policy_kwargs`.
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        nominal: Nominal | None,
        form: TiltForm,
        n_proposals: int = 1,
        standardize: bool = True,
        seed: int = 0,
        net_arch: Sequence[int] = (64, 64),
        activation_fn: type[nn.Module] = nn.SiLU,
        optimizer_class: type[th.optim.Optimizer] = th.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(observation_space, action_space, nominal, form, n_proposals, standardize, seed)
        if not isinstance(net_arch, list | tuple):
            raise ValueError(f"net_arch must be a list of layer widths, such as [64, 64]; got {net_arch!r}.")
        self.net_arch = [count("Each width in net_arch", width) for width in net_arch]
        self.activation_fn = activation_fn
        self.optimizer_class = optimizer_class
        self.optimizer_kwargs = dict(optimizer_kwargs or {})
        self.averaged: list[tuple[nn.Module, nn.Module]] = []
        self._build(th.Generator().manual_seed(seed))
        for _, average in self.averaged:
            average.requires_grad_(False)
        fused = {"fused": True} if optimizer_class is th.optim.Adam and not optimizer_kwargs else {}
        self.optimizer = optimizer_class(self.trainable(), **{"lr": 1e-3} | fused | self.optimizer_kwargs)

    def _build(self, generator: th.Generator) -> None:
        network = self.make_network(self.n_inputs, self.form.n_outputs, generator, zero=not self.form.free_standing)
        actor = Proposal(network, Tilt(self.form, self.n_proposals, generator))
        self._set_actor(actor)
        spread_components(actor, generator)

    def _set_actor(self, actor: Proposal) -> None:
        self.actor = actor
        self.sampler = copy.deepcopy(actor)
        self.averaged.append((self.actor, self.sampler))

    def pretraining_loss(self, steps: Steps, value: float) -> th.Tensor:
        """Proposals go towards the nominal, which drew these steps, and any values towards that constant."""
        return -self.actor.log_ratio(*steps).mean()

    def make_network(self, n_inputs: int, n_outputs: int, generator: th.Generator, zero: bool) -> Ensemble:
        return Ensemble(self.n_proposals, [n_inputs, *self.net_arch, n_outputs], self.activation_fn, generator, zero)

    def trainable(self) -> list[nn.Parameter]:
        """But for the families', which have optimisers of their own."""
        apart = tuple(f"{family.name}." for family in self.families)
        named = self.named_parameters()
        return [parameter for name, parameter in named if parameter.requires_grad and not name.startswith(apart)]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        names = "net_arch", "activation_fn", "optimizer_class", "optimizer_kwargs"
        return super()._get_constructor_parameters() | {name: getattr(self, name) for name in names}


class BaselinePolicy(ProposalPolicy):
    """Adds PG-AIS's learned baseline b(s)."""

    def _build(self, generator: th.Generator) -> None:
        super()._build(generator)
        self.baseline = self.make_network(self.n_inputs, 1, generator, zero=not self.form.free_standing)

    def pretraining_loss(self, steps: Steps, value: float) -> th.Tensor:
        return super().pretraining_loss(steps, value) + (self.baseline.forward(steps.features) - value).square().mean()
