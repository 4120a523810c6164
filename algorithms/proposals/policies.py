"""The proposal as an SB3 policy."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces
from gymnasium.vector.utils import batch_space, iterate
from stable_baselines3.common.policies import BasePolicy
from torch import nn

from algorithms.proposals.controller_model import DrawInputs
from algorithms.proposals.networks import Ensemble
from algorithms.proposals.proposal import FrozenProposal, Proposal
from algorithms.proposals.routes import Routes
from algorithms.proposals.selection import FrozenSelection, Selector
from algorithms.proposals.specialist import FrozenSpecialist, Specialist
from algorithms.proposals.standardizer import Standardizer
from algorithms.proposals.table import Table
from algorithms.proposals.tilt import Tilt, TiltForm
from algorithms.run.episodes import N_EXTRA_COLUMNS, STEP_COLUMN, Episodes
from rare_gym.flat import action_bounds, flatten_observations, numeric_entries, observation_size, shape_actions
from rare_gym.nominal import Nominal
from rare_gym.validation import count

ROWS_AT_ONCE = 2048  # fits the cache


def _specialist_for(form: TiltForm, n_inputs: int, seed: int) -> Specialist | None:
    n_normals, n_choices, n_categories = form.layout
    if not form.specialist:
        return None
    if n_normals >= form.tuning.min_route_normals:
        return Routes(form, seed) if max(n_normals, n_inputs) <= form.tuning.max_route_size else None
    return Table(form) if not n_normals and n_categories**n_choices <= form.tuning.max_table_moves else None


class TiltedPolicy(BasePolicy):
    """Proposals that tilt the nominal. A subclass sets `sampler`, which is what episodes are drawn from."""

    sampler: Proposal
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
        self.n_inputs = form.channel.memory_size + observation_size(observation_space) + N_EXTRA_COLUMNS
        self.selector = Selector(form, self.n_inputs, n_proposals, seed + 1) if form.channel.control_size else None
        self.specialist = _specialist_for(form, self.n_inputs, seed + 2)
        self._draw_inputs: tuple[Nominal | None, DrawInputs] | None = None
        self._standardize = standardize
        self._seed = seed
        self._rng = np.random.default_rng(seed)  # for predict() alone
        self.standardizer = Standardizer(self.n_inputs, standardize, form.tuning)
        self.register_buffer("shares", th.full((n_proposals,), 1 / n_proposals, dtype=th.float64))
        self.register_buffer("adapted", th.tensor(False))

    @property
    def device(self) -> th.device:
        """SB3's looks at the parameters, and there may be none."""
        return self.shares.device

    def tensor(self, array: np.ndarray) -> th.Tensor:
        return th.from_numpy(np.require(array, np.float32, ["C", "W"])).to(self.device)

    def features(self, states: np.ndarray) -> th.Tensor:
        return self.tensor(self.standardizer.frozen()(states))

    def frozen_proposals(self, scramble_rate: float = 0.0) -> list[FrozenProposal]:
        standardize = self.standardizer.frozen()
        return [FrozenProposal(self.sampler, member, standardize, scramble_rate) for member in range(self.n_proposals)]

    def frozen_selections(self, scramble_rate: float = 0.0) -> list[FrozenSelection]:
        """There are none until the controls have shown kinds to choose among."""
        if self.selector is None or not self.selector.active:
            return []
        proposals = enumerate(self.frozen_proposals(scramble_rate))
        return [FrozenSelection(proposal, self.selector, member, self.draw_inputs) for member, proposal in proposals]

    def frozen_specialists(self, scramble_rate: float = 0.0) -> list[FrozenSpecialist]:
        return [] if self.specialist is None else self.specialist.frozen(self.standardizer.frozen(), scramble_rate)

    @property
    def draw_inputs(self) -> DrawInputs:
        if self._draw_inputs is None or self._draw_inputs[0] is not self.nominal:
            self._draw_inputs = self.nominal, DrawInputs(self.form.layout, self.nominal)
        return self._draw_inputs[1]

    @th.no_grad()
    def log_ratios(self, episodes: Episodes, scramble_rate: float) -> np.ndarray:
        """log q - log p of every step under each learned tilt, as drawn from: (proposals, steps) in float64."""
        parts = []
        for first in range(0, len(episodes.states), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            outputs = self.sampler.forward(self.features(episodes.states[rows])).double()
            draws, log_probs = (
                th.from_numpy(np.moveaxis(array[rows], 0, -1).astype(np.float64, order="C")[None]).to(self.device)
                for array in (episodes.draws, episodes.nominal_log_probs)
            )
            parts.append(
                self.sampler.tilt.log_ratio(outputs, draws, log_probs, mixed=True, scramble_rate=scramble_rate)
            )
        return th.cat(parts, dim=1).cpu().numpy()

    def predict(
        self, observation: Any, state: Any = None, episode_start: np.ndarray | None = None, deterministic: bool = False
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        """A disturbance for one observation or a batch.

        Pass the returned state back in: it holds the step count and which proposal each episode follows.
        The return so far and the memory are taken as zero, and a deterministic disturbance is the tilt's alone.
        """
        if self.nominal is None:
            raise ValueError("The nominal could not be read from the saved file. Load it with env= or nominal=.")
        observations, batched = self._flatten(observation)
        n_rows = len(observations)
        shares = self.shares.cpu().numpy()
        fresh = np.full(n_rows, shares.argmax()) if deterministic else self._rng.choice(len(shares), n_rows, p=shares)
        steps, members = (np.zeros(n_rows), fresh) if state is None else state
        if episode_start is not None:
            steps = np.where(episode_start, 0, steps)
            members = np.where(episode_start, fresh, members)
        states = np.hstack([observations, np.zeros((n_rows, N_EXTRA_COLUMNS))])
        states[:, STEP_COLUMN] = steps
        states = self.form.channel.with_memories(states, np.zeros((n_rows, sum(self.form.channel))))

        nominal = self.nominal.given(observations)
        if deterministic:
            candidates = [proposal.mode(states, nominal) for proposal in self.frozen_proposals()]
        else:
            proposals = self.frozen_selections() or self.frozen_proposals()
            candidates = [proposal.draw(states, nominal.log_probs, self._rng).draws for proposal in proposals]
        rows = nominal.actions(np.array(candidates)[members, np.arange(n_rows)])
        actions = shape_actions(self.action_space, rows.clip(*action_bounds(self.action_space)))
        return actions if batched else actions[0], (steps + 1, members)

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
        self._set_actor(Proposal(network, Tilt(self.form, self.n_proposals, generator)))
        if self.form.rank and self.form.n_components > 1:
            spread = self.form.tuning.component_spread
            biases = network.output_bias[:, : self.form.n_normal_outputs].unflatten(1, (self.form.n_components, -1))
            means = biases[..., 1 : 1 + self.form.rank].normal_(0, spread, generator=generator)
            means -= means.mean(dim=1, keepdim=True)

    def _set_actor(self, actor: Proposal) -> None:
        self.actor = actor
        self.sampler = copy.deepcopy(actor)
        self.averaged.append((self.actor, self.sampler))

    def make_network(self, n_inputs: int, n_outputs: int, generator: th.Generator, zero: bool) -> Ensemble:
        return Ensemble(self.n_proposals, [n_inputs, *self.net_arch, n_outputs], self.activation_fn, generator, zero)

    def trainable(self) -> list[nn.Parameter]:
        """But for the selector's and the specialist's, which have optimisers of their own."""
        apart = "selector.", "specialist."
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
