"""VB-AIS: value-based adaptive importance sampling, the paper's algorithm 2.

while the budget lasts:                                  (base.py)
    sample episodes from q, and record returns R and weights w
    raise the level towards the threshold
    replay steps, with targets y = 1{R > level} at an episode's end, else V(s')     (equation 32; `fit`)
    move Q(s, a) towards y                                                          (equation 33)
    move q(a | s) towards Q(s, a) p(a | s) / V(s)                                   (equations 26 and 29)
estimate the mean of 1{R > threshold} w                  (equation 5)
"""

import math
from typing import Any, ClassVar

import numpy as np
import torch as th
from stable_baselines3.common.type_aliases import Schedule

from algorithms.neural import NeuralAlgorithm
from algorithms.proposals.critics import ValuePolicy
from algorithms.sb3.arguments import AnyEnv, with_preset
from algorithms.training import paper
from algorithms.training.buffers import ReplayBuffer, Steps
from algorithms.training.optimiser import Update

MAX_LOG_ERROR = 2.0  # caps the scale-free loss's gradient, which grows exponentially
FALL_OFF = 3.0  # near misses teach too, yet all together must weigh less than the elites
MAX_LOG_FALL = 5.0  # below the elites' log-probability; lower values would teach nothing
LOG_VALUE_WITHOUT_LEVELS = -20.0  # stands for zero until a level has been passed
OUTCOME_SHARE = 0.2  # of a target from the episode's own outcome, which carries news back in one update
ACTOR_EVERY = 2  # gradient steps; the actor's is the costly one, and follows a slow critic


class VBAIS(NeuralAlgorithm):
    """Estimates a rare failure probability by learning Q(s, a), the nominal chance of ending above the level.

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
    :param batch_size: simulator steps in a gradient step; None takes as many as the last batch had.
    :param gradient_steps: after each batch.
    :param max_grad_norm: clip gradients to this norm.
    :param tau: the step of the moving average that is drawn from, and of the target network.
    :param q_loss: "scale_free" sees small values as well as large; "squared" is the paper's.
    :param device: for torch.
    :param tensorboard_log: a folder for TensorBoard's logs.
    :param verbose: 1 prints the logged values after each batch.
    """

    algorithm_name = "VBAIS"
    policy_aliases: ClassVar[dict[str, Any]] = {"MlpPolicy": ValuePolicy, "MultiInputPolicy": ValuePolicy}
    policy: ValuePolicy
    buffer_class = ReplayBuffer
    rollout_buffer: ReplayBuffer

    @with_preset(paper.VB_OPTIONS)
    def __init__(
        self,
        policy: str | type[ValuePolicy] = "MlpPolicy",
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
        batch_size: int | None = 256,
        gradient_steps: int = 40,
        max_grad_norm: float | None = None,
        tau: float = 0.1,
        q_loss: str = "scale_free",
        device: th.device | str = "cpu",
        tensorboard_log: str | None = None,
        verbose: int = 0,
        _init_setup_model: bool = True,
    ) -> None:
        super().__init__(locals())

    def train(self) -> None:
        self.policy.node_rng = self.rng
        self.policy.node_uniform_rate = self.stage.uniform_rate(self.policy.form.layout)
        super().train()

    def fit(self, update: Update) -> None:
        if self.settings.q_loss == "squared":
            paper.fit_squared_error(update, self.rollout_buffer)
        else:
            self._fit_scale_free(update)

    def _fit_scale_free(self, update: Update) -> None:
        policy = self.policy
        buffer = self.rollout_buffer
        actor_every = ACTOR_EVERY
        n_rows = max(1, update.n_rows // 2)
        on_path = buffer.steps(buffer.elite_rows(update.elites, update.n_steps, n_rows, update.rng))
        replayed = buffer.transitions(
            buffer.uniform_rows(self.settings.n_proposals, update.n_steps, 2 * n_rows, update.rng)
        )
        at_end = buffer.tensor(self._final_log_values(replayed.scores))
        outcomes = at_end + buffer.tensor(replayed.remaining_log_weights)
        for index in range(update.n_steps):
            log_v = self._next_log_values(replayed.next.at(index), outcomes[index])
            log_targets = th.where(replayed.ended[index], at_end[index], log_v)  # equation 32
            loss = self._critic_loss(replayed.now.at(index), log_targets)
            # For choices alone, Q p / V is computed exactly (equation 26), and there is no actor to train.
            if not policy.exact and index % actor_every == actor_every - 1:
                states = on_path.at(index)
                actor_losses = policy.actor_losses(states.features, states.nominal_log_probs, 1 / update.elite_size)
                loss = loss + actor_losses.mean()  # equation 29
            update.descend(loss)

    def _next_log_values(self, following: Steps, outcomes: th.Tensor) -> th.Tensor:
        """V(s'), with a share of the episode's own weighted outcome, so that the critic's errors do not feed on it."""
        share = OUTCOME_SHARE
        log_v = self.policy.target_log_v(following.features, following.nominal_log_probs)
        return th.logaddexp(log_v + math.log1p(-share), outcomes + math.log(share))

    def _critic_loss(self, steps: Steps, log_targets: th.Tensor) -> th.Tensor:
        """In place of equation 33: y / Q + log Q is least at the mean of y too, but sees 1e-9 as well as 0.1."""
        log_q = self.policy.log_q(steps.features, steps.draws)
        log_errors = (log_targets - log_q.detach()).clamp(max=MAX_LOG_ERROR)
        slopes = 1 - log_errors.exp()  # of that loss, with respect to log Q
        return (log_q * slopes).mean()

    def _final_log_values(self, scores: np.ndarray) -> np.ndarray:
        """1 above the level. Below it the value falls with the probability of reaching the score."""
        is_elite = scores > self.schedule.levels[:, None]
        if not len(self.schedule.ladder):
            return np.where(is_elite, 0.0, LOG_VALUE_WITHOUT_LEVELS)
        levels, log_reaching, log_exceeding = self.schedule.ladder.T
        log_elite = log_exceeding[-1]
        log_shortfall = np.minimum(log_elite - np.interp(scores, levels, log_reaching, left=0.0), 0.0)
        below = np.maximum(FALL_OFF * log_shortfall, log_elite - MAX_LOG_FALL)
        return np.where(is_elite, 0.0, below)
