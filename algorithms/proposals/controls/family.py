"""What is learned to tilt the control: its classes, a model of the controller, and a preference for each class."""

import copy
from typing import Any

import torch as th
from torch import nn

from algorithms.proposals.controls.classes import MAX_CLASSES, OTHER, ControlClasses
from algorithms.proposals.controls.controller_model import ControllerModel, DrawInputs, FrozenModel
from algorithms.proposals.controls.fit import model_losses, preference_losses, preference_rows
from algorithms.proposals.controls.resampling import Resampler
from algorithms.proposals.interface import Family
from algorithms.proposals.mixture import Mixture, Role
from algorithms.proposals.networks import Ensemble, FrozenMember
from algorithms.proposals.tilt import TiltSampler, tilt_samplers
from algorithms.training.optimiser import Update
from algorithms.training.orders import Stage
from algorithms.training.settings import Settings
from rare_gym.nominal import Layout, Nominal
from rare_gym.wrapping.channel import NO_CHANNEL, ControlChannel

MAX_DRAW_SIZE = 256  # beyond it the candidates cost more than most simulators
FIRST_EXPONENT_LOGIT = -2.0  # a class starts nearly nominal within; the other controls start nearly tilted
PREFERENCE_WIDTH = 64  # a narrower network loses a fifth of the effective episodes
MODEL_RATE = 1e-2  # every step teaches it, so it needs no caution
MODEL_STEPS = 30  # after each batch; it then mistakes a few controls in a thousand
FIRST_MODEL_STEPS = 200  # from scratch


def channel_to_tilt(settings: Settings, layout: Layout, offered: ControlChannel) -> ControlChannel:
    """What a wrapper reports of its controller, where that is worth reading. `layout` is a step's."""
    if not offered.control_size:
        return offered if settings.tilt else NO_CHANNEL
    single_choice = layout[:2] == (0, 1)  # whose tilt can already be any distribution
    suited = not single_choice and layout.n_normals + layout.n_choices <= MAX_DRAW_SIZE
    return offered if settings.tilt_controls and settings.tilt and suited else NO_CHANNEL


def preference_network(kind: type[Ensemble], n_members: int, n_inputs: int, generator: th.Generator) -> Ensemble:
    network = kind(n_members, [n_inputs, PREFERENCE_WIDTH, PREFERENCE_WIDTH, 2 * MAX_CLASSES], nn.SiLU, generator, True)
    network.output_bias[:, 1::2] = FIRST_EXPONENT_LOGIT
    network.output_bias[:, 2 * OTHER + 1] = -FIRST_EXPONENT_LOGIT
    return network


class ControlsFamily(Family):
    """It stands in for the tilt's samplers, once the controls have shown classes to choose among.

    The preference network gives log c and the logit of b for each class in turn. Episodes follow the moving averages.
    """

    name = "controls"
    channel: th.Tensor  # so that saved parameters tell what they were made for

    def __init__(self, policy: Any, seed: int) -> None:
        super().__init__(policy, seed)
        form = policy.form
        generator = th.Generator().manual_seed(seed + 1)
        self.register_buffer("channel", th.tensor(form.channel))
        self.classes = ControlClasses(form.channel.control_size)
        self.model = ControllerModel(policy.n_inputs, form.layout, generator)
        self.preferences = preference_network(Ensemble, policy.n_proposals, policy.n_inputs, generator)
        self.optimizer = th.optim.Adam(self.parameters(), fused=True)
        self.average_model = copy.deepcopy(self.model).requires_grad_(False)
        self.average_preferences = copy.deepcopy(self.preferences).requires_grad_(False)
        self._inputs: tuple[Nominal | None, DrawInputs] | None = None

    @classmethod
    def suits(cls, policy: Any) -> bool:
        return policy.form.channel.control_size > 0

    @property
    def active(self) -> bool:
        return len(self.classes) > 1

    def join(self, mixture: Mixture, policy: Any, stage: Stage) -> Mixture:
        if not (self.active and policy.adapted):
            return mixture
        resamplers = iter(self.resamplers(policy, stage.uniform_rate(policy.form.layout)))
        return mixture.with_components(
            one._replace(sampler=next(resamplers), family=self.name) if one.role == Role.MAIN else one
            for one in mixture.components
        )

    def resamplers(self, policy: Any, uniform_rate: float) -> list[Resampler]:
        return [
            self.resampler(policy, proposal, self.average_preferences.frozen(member))
            for member, proposal in enumerate(tilt_samplers(policy, uniform_rate))
        ]

    def resampler(self, policy: Any, proposal: TiltSampler, preferences: FrozenMember) -> Resampler:
        model = FrozenModel(self.average_model, len(self.classes))
        return Resampler(proposal, model, preferences, self.draw_inputs(policy))

    def draw_inputs(self, policy: Any) -> DrawInputs:
        if self._inputs is None or self._inputs[0] is not policy.nominal:
            held = policy.form.held
            self._inputs = policy.nominal, DrawInputs(policy.form.layout, policy.nominal, held.rest if held else None)
        return self._inputs[1]

    def fit(self, update: Update) -> None:
        n_steps = MODEL_STEPS if self.active else FIRST_MODEL_STEPS
        self.classes.discover(update.buffer.data.controls[-update.n_latest_steps :])
        if not self.active:
            return
        policy = update.policy
        losses = model_losses(update, self.model, self.classes, self.draw_inputs(policy), n_steps)
        update.descend_apart(self.optimizer, self.model, self.average_model, losses, MODEL_RATE * update.decay())
        resamplers = self.resamplers(policy, update.stage.uniform_rate(policy.form.layout))
        losses = preference_losses(update, self.preferences, resamplers, update.buffer.data, preference_rows(update))
        update.descend_apart(
            self.optimizer, self.preferences, self.average_preferences, losses, update.automatic_rate()
        )
