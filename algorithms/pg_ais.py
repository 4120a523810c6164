"""PG-AIS: policy-gradient adaptive importance sampling, the paper's algorithm 1.

while the budget lasts:                                  (base.py)
    sample episodes from q, and record returns R and weights w
    raise the level towards the threshold
    descend  -sum_i sum_t (1{R_i > level} w_i - b(s)) log q(a | s)      (equation 21; `fit`)
    descend  (b(s) - 1{R_i > level} w_i)^2, with a baseline             (equation 25)
estimate the mean of 1{R > threshold} w                  (equation 5)
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, cast

import numpy as np
import torch as th
from stable_baselines3.common.type_aliases import Schedule

from algorithms.neural import NeuralAlgorithm
from algorithms.proposals.networks import Ensemble
from algorithms.proposals.policies import BaselinePolicy, ProposalPolicy
from algorithms.proposals.tilt import restart_component
from algorithms.sb3.arguments import AnyEnv, with_preset
from algorithms.training import paper
from algorithms.training.buffers import Steps
from algorithms.training.optimiser import Update

LONE_RATE = 0.07  # where all draws are made at one state, so that only the output's bias learns
LONE_ROWS = 0.5  # of `batch_size` there, since so few numbers need no more
MAX_LOG_CORRECTION = 2.0  # caps the off-policy ratio of the baseline's term, against outliers


class PGAIS(NeuralAlgorithm):
    """Estimates a rare failure probability with a proposal fitted to the worst episodes by a policy gradient.

    Corso et al., "A Deep Reinforcement Learning Approach to Rare Event Estimation": https://arxiv.org/abs/2211.12470

    :param policy: "MlpPolicy", which serves any observation.
    :param env: an id, a `gym.Env`, a function that makes one, an SB3 `VecEnv` or a Gymnasium `VectorEnv`.
    :param nominal: the distribution that the actions really have; by default the environment's `nominal`.
    :param threshold: an episode fails when its return is above this; by default its `failure_threshold`.
    :param n_envs: episodes side by side, for an id or a function: 32, 64 with a batched controller, all if built in.
    :param n_workers: simulate on this many Ray workers.
    :param preset: "paper" for the method as published. Options given beside it win.
    :param seed: fixes the run; by default one is drawn, and kept as `model.seed`.
    :param episodes_per_batch: episodes between two updates; by default sized to the budget.
    :param max_episode_steps: a longer episode raises.
    :param on_error: "raise" stops at an episode that raises or scores NaN; "bound" counts it as a failure.
    :param episode_timeout: run the simulator in other processes; an episode that dies or outlasts these seconds raises.
    :param probe: check with a few extra episodes that the simulator is, and stays, one problem.
    :param surrogate: for a slow simulator, train on a model: "learned", or a cheap one in any form of `env`.
    :param surrogate_episodes: of the surrogate, in a training from scratch; by default sized to their length.
    :param n_proposals: learned proposals in the mixture: the paper's M.
    :param defensive: add the nominal as one more proposal.
    :param share_floor: the part of a batch that the proposals split equally; the rest follows their elite weight.
    :param scout_share: the part of a batch for fixed, wide proposals that look for other ways to fail.
    :param nominal_share: the chance that a draw comes from the nominal itself, which bounds a step's weight.
    :param min_scale: the least product of a component's deviations, in units of the nominal's.
    :param level_rule: "weighted" raises the level so that no mode is lost; "quantile" is the paper's rule.
    :param elite_fraction: the part of a batch that stays above the level: the paper's rho.
    :param batch_weighting: "scheduled" counts only the later batches; "equal" counts all alike.
    :param replay_episodes: the most episodes kept for training.
    :param buffer_size: the most steps kept for training.
    :param learning_rate: a number, or an SB3 schedule of the budget remaining; by default automatic.
    :param policy_kwargs: `net_arch`, `activation_fn`, `optimizer_class` and `optimizer_kwargs`.
    :param tilt: the network bends the nominal; if False it gives the whole distribution, as in the paper.
    :param tilt_controls: where disturbances act only through a wrapped controller, prefer draws by their control.
    :param specialist: let mode components, the twist, the onset or a table share the batch, where they help.
    :param climb: where the level stalls, go on by subset simulation, and train on what that finds.
    :param start_candidates: choose each start among this many reset seeds; by default 64 if built in, and else 1.
    :param n_components: of the Gaussian mixture; by default 4 in one dimension, and 8 in more.
    :param rank: directions of a continuous action that are tilted; by default all up to 8, and else 4.
    :param standardize: centre and scale the network's inputs.
    :param pretrain: first fit proposals to the nominal, and values to 0.1.
    :param batch_size: simulator steps in a gradient step; None trains on the whole last batch, as in the paper.
    :param gradient_steps: after each batch.
    :param max_grad_norm: clip gradients to this norm.
    :param tau: the step of the moving average that is drawn from.
    :param baseline: learn a baseline b(s), and subtract it from the weights.
    :param target_kl: end an update once the proposal has moved this far; it needs `batch_size=None`.
    :param device: for torch.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param verbose: 1 prints the logged values after each batch.
    """

    algorithm_name = "PGAIS"
    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ProposalPolicy, "MultiInputPolicy": ProposalPolicy}

    @with_preset(paper.PG_OPTIONS)
    def __init__(
        self,
        policy: str | type[ProposalPolicy] = "MlpPolicy",
        env: AnyEnv | None = None,
        *,
        nominal: Any = None,
        threshold: float | None = None,
        n_envs: int | None = None,
        n_workers: int = 0,
        preset: str | None = None,
        seed: int | None = None,
        episodes_per_batch: int | None = None,
        max_episode_steps: int = 10_000,
        on_error: str = "raise",
        episode_timeout: float | None = None,
        probe: bool = True,
        surrogate: AnyEnv | None = None,
        surrogate_episodes: int | None = None,
        n_proposals: int = 1,
        defensive: bool = False,
        share_floor: float = 0.5,
        scout_share: float = 0.1,
        nominal_share: float = 0.01,
        min_scale: float = 0.6,
        level_rule: str = "weighted",
        elite_fraction: float = 0.2,
        batch_weighting: str = "scheduled",
        replay_episodes: int = 15_000,
        buffer_size: int = 1_000_000,
        learning_rate: float | Schedule | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        tilt: bool = True,
        tilt_controls: bool = True,
        specialist: bool = True,
        climb: bool = True,
        start_candidates: int | None = None,
        n_components: int | None = None,
        rank: int | None = None,
        standardize: bool = True,
        pretrain: bool = False,
        batch_size: int | None = 1_024,
        gradient_steps: int = 20,
        max_grad_norm: float | None = None,
        tau: float = 0.1,
        baseline: bool = False,
        target_kl: float | None = None,
        device: th.device | str = "cpu",
        tensorboard_log: str | None = None,
        verbose: int = 0,
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(locals())

    def fit(self, update: Update) -> None:
        if self.settings.batch_size is None:
            paper.fit_whole_batch(update, self._losses)
        elif self.settings.baseline:
            self._fit_all_episodes(update)
        elif self.plan.mixture.resamples:
            self._fit_elites(update)
        elif self.settings.tilt and self.policy.standardizer.sees_one_state:
            self._fit_one_state(update)
        else:
            self._fit_for_variance(update, self.policy.actor.forward)

    def _fit_one_state(self, update: Update) -> None:
        """As in a limit state. Only the last bias learns: the layers would add a gain that grows until it swings."""
        if self.learning_rate is None:
            self._set_rate(LONE_RATE * update.decay())
        update.n_rows = math.ceil(LONE_ROWS * update.n_rows)
        restart_component(update)
        actor = self.policy.actor
        bias = cast(Ensemble, actor.network).output_parameter
        from_layers = (actor.forward(bias.new_zeros(1, self.policy.n_inputs, 1)) - bias).detach()
        self._fit_for_variance(update, lambda features: from_layers + bias)

    def _fit_for_variance(self, update: Update, forward: Callable[[th.Tensor], th.Tensor]) -> None:
        """Equation 21, with each elite counted once more by the weight that it would have now.

        That is the gradient of the estimate's variance. It leans on what the proposal draws too seldom, and so evens
        the weights out with far fewer episodes than the likelihood needs.
        """
        actor = self.policy.actor
        buffer = update.buffer
        wholes = list(buffer.whole_elites(update.elites, update.n_steps, update.n_rows, update.rng))
        steps = buffer.steps(np.hstack([one.rows for one in wholes])).split([one.rows.shape[1] for one in wholes])
        for whole, (features, draws, nominal_log_probs) in zip(wholes, steps, strict=True):
            outputs = forward(features)
            loss = update.variance_loss(actor.tilt.log_ratio(outputs, draws, nominal_log_probs), whole)
            update.descend(loss + actor.tilt.roughness(outputs) / update.elite_size)

    def _fit_elites(self, update: Update) -> None:
        """Equation 21. Steps drawn in proportion to 1{R > level} w need no weight in the loss.

        It serves where the tilt only offers candidates for resampling, and so has no weights of its own to even out.
        """
        actor = self.policy.actor
        rows = update.buffer.elite_rows(update.elites, update.n_steps, update.n_rows, update.rng)
        steps = update.buffer.steps(rows)
        for index in range(update.n_steps):
            features, draws, nominal_log_probs = steps.at(index)
            outputs = actor.forward(features)
            log_ratios = actor.tilt.log_ratio(outputs, draws, nominal_log_probs)  # log q, but for a constant
            roughness = actor.tilt.roughness(outputs) / update.elite_size
            update.descend(roughness - log_ratios.mean())

    def _fit_all_episodes(self, update: Update) -> None:
        """A baseline is subtracted on safe episodes too, so steps are drawn uniformly and carry their weights."""
        buffer = update.buffer
        rows = buffer.uniform_rows(self.settings.n_proposals, update.n_steps, update.n_rows, update.rng)
        steps = buffer.steps(rows)
        weights = buffer.tensor(buffer.elite_weights(update.elites, rows))
        log_ratios_when_drawn = buffer.tensor(-buffer.data.step_log_weights[rows])
        for index in range(update.n_steps):
            log_ratios = self.policy.actor.log_ratio(*steps.at(index))
            # Replayed draws are off-policy; without this ratio the baseline's term would not average to zero.
            log_correction = log_ratios.detach() - log_ratios_when_drawn[index]
            correction = log_correction.clamp(max=MAX_LOG_CORRECTION).exp()
            update.descend(self._losses(steps.at(index), log_ratios, weights[index], correction).mean())

    def _losses(
        self, steps: Steps, log_ratios: th.Tensor, weights: th.Tensor, correction: th.Tensor | float = 1.0
    ) -> th.Tensor:
        """Of each step: equation 21, and with a baseline equation 25 too."""
        if not isinstance(self.policy, BaselinePolicy):
            return -weights * log_ratios
        baseline = self.policy.baseline.forward(steps.features)[:, 0]
        advantages = weights - correction * baseline.detach()
        return -advantages * log_ratios + (baseline - weights).square()

    def _learns_from_elites_alone(self) -> bool:
        return not (self.settings.baseline or self.policy.needs_every_batch)

    def _policy_class(self) -> type:
        if not self.settings.baseline or issubclass(self.policy_class, BaselinePolicy):
            return self.policy_class
        if self.policy_class is not ProposalPolicy:
            raise ValueError("baseline=True needs a policy with a baseline network: subclass BaselinePolicy.")
        return BaselinePolicy
