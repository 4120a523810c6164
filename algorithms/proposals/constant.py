"""One tilt for all states, as CEM fits it. It needs no network."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch as th
from torch import nn

from algorithms.proposals.initial_state.sampler import HeldProposal
from algorithms.proposals.policies import TiltedPolicy
from algorithms.proposals.tilt.density import Tilt, TiltForm
from algorithms.proposals.tilt.proposal import Proposal
from algorithms.training.standardizer import Standardizer


def _repeated(outputs: np.ndarray, features: np.ndarray) -> np.ndarray:
    return np.repeat(outputs[:, None], features.shape[-1], axis=1)


class ConstantOutputs(nn.Module):
    """Stands where a network would."""

    output_bias: th.Tensor  # (members, outputs)

    def __init__(self, n_members: int, n_outputs: int) -> None:
        super().__init__()
        self.register_buffer("output_bias", th.zeros(n_members, n_outputs))

    def forward(self, features: th.Tensor) -> th.Tensor:
        return self.output_bias[..., None].repeat(1, 1, features.shape[-1])

    def frozen(self, member: int) -> Callable[[np.ndarray], np.ndarray]:
        return partial(_repeated, self.output_bias[member].cpu().numpy().copy())


def _constant_proposal(form: TiltForm, n_members: int) -> Proposal:
    return Proposal(ConstantOutputs(n_members, form.n_outputs), Tilt(form, n_members, th.Generator()))


class ConstantPolicy(TiltedPolicy):
    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.sampler = _constant_proposal(self.form, self.n_proposals)
        self.held = None
        if (form := self.form.held_form) is not None:
            self.held = HeldProposal(_constant_proposal(form, 1), Standardizer(self.n_opening_inputs, False))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Format version 1 kept the tilt as the bias of a network without weights, and that network twice."""
        if (bias := state_dict.get(f"{prefix}sampler.network.bias0")) is not None:
            for name in [name for name in state_dict if name.startswith((f"{prefix}actor.", f"{prefix}sampler."))]:
                del state_dict[name]
            state_dict |= self.sampler.state_dict(prefix=f"{prefix}sampler.")
            if state_dict[f"{prefix}adapted"]:
                state_dict[f"{prefix}sampler.network.output_bias"] = bias[..., 0]
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
