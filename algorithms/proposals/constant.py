"""CEM's policy: one tilt for all states. It needs no network."""

from typing import Any

from algorithms.proposals.defensive import DefensiveFamily
from algorithms.proposals.initial_state import ConstantInitialStateFamily
from algorithms.proposals.policies import TiltedPolicy
from algorithms.proposals.tilt import TiltFamily, constant_proposal


class ConstantPolicy(TiltedPolicy):
    family_classes = (ConstantInitialStateFamily, TiltFamily, DefensiveFamily)

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        self.sampler = constant_proposal(self.form, self.n_proposals)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Format version 1 kept the tilt as the bias of a network without weights, and that network twice."""
        if (bias := state_dict.get(f"{prefix}sampler.network.bias0")) is not None:
            for name in [name for name in state_dict if name.startswith((f"{prefix}actor.", f"{prefix}sampler."))]:
                del state_dict[name]
            state_dict |= self.sampler.state_dict(prefix=f"{prefix}sampler.")
            if state_dict[f"{prefix}adapted"]:
                state_dict[f"{prefix}sampler.network.output_bias"] = bias[..., 0]
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
