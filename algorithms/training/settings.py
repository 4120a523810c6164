"""The options, checked. The constructors explain each, and a default here serves an algorithm that lacks it."""

from dataclasses import dataclass

from rare_gym.common.validation import count, fraction, one_of, positive

MAX_FULL_RANK = 8  # in more dimensions a full mixture has more outputs than the elites can teach
FULL_RANK = 2**31 - 1  # any rank above the action's size tilts every direction
ONE_DISTRIBUTION = {"n_components": 1, "rank": FULL_RANK, "standardize": False, "edges": False}  # at every state


def is_wide(n_normals: int) -> bool:
    return n_normals > MAX_FULL_RANK


@dataclass(frozen=True)
class Settings:
    episodes_per_batch: int | None = None  # None: sized to the budget
    max_episode_steps: int = 10_000
    on_error: str = "raise"
    episode_timeout: float | None = None
    probe: bool = True
    surrogate_episodes: int | None = None  # None: sized to the episodes' length

    n_proposals: int = 1
    defensive: bool = False
    share_floor: float = 0.5
    scout_share: float = 0.1
    nominal_share: float = 0.01
    min_scale: float = 0.6
    level_rule: str = "weighted"
    elite_fraction: float = 0.2
    batch_weighting: str = "scheduled"
    replay_episodes: int = 15_000
    buffer_size: int = 1_000_000

    tilt: bool = True
    tilt_controls: bool = False
    specialist: bool = False
    climb: bool = False
    edges: bool = True
    start_candidates: int | None = 1  # None: several where resets are batched
    n_components: int | None = None  # None: sized to the action
    rank: int | None = None  # None: sized to the action
    standardize: bool = True
    pretrain: bool = False
    batch_size: int | None = 512  # None: the whole last batch
    gradient_steps: int = 20
    max_grad_norm: float | None = None
    tau: float = 0.1

    baseline: bool = False
    target_kl: float | None = None

    q_loss: str = "scale_free"

    cap_weights: bool = True

    def __post_init__(self) -> None:
        for name in ("max_episode_steps", "n_proposals", "replay_episodes", "buffer_size", "gradient_steps"):
            object.__setattr__(self, name, count(name, getattr(self, name)))
        for name in (
            "episodes_per_batch",
            "n_components",
            "rank",
            "batch_size",
            "start_candidates",
            "surrogate_episodes",
        ):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, count(name, getattr(self, name)))
        for name in ("max_grad_norm", "target_kl", "episode_timeout"):
            if getattr(self, name) is not None:
                positive(name, getattr(self, name))
        for name in ("scout_share", "nominal_share", "min_scale"):
            fraction(name, getattr(self, name), zero=True)
        for name in ("share_floor", "tau"):
            fraction(name, getattr(self, name), one=True)
        for name in (
            "probe",
            "defensive",
            "tilt",
            "tilt_controls",
            "specialist",
            "climb",
            "standardize",
            "pretrain",
            "baseline",
            "cap_weights",
        ):
            one_of(name, getattr(self, name), (False, True))
        fraction("elite_fraction", self.elite_fraction)
        one_of("on_error", self.on_error, ("raise", "bound"))
        one_of("level_rule", self.level_rule, ("weighted", "quantile"))
        one_of("batch_weighting", self.batch_weighting, ("scheduled", "equal"))
        one_of("q_loss", self.q_loss, ("scale_free", "squared"))
        if self.target_kl is not None and self.batch_size is not None:
            raise ValueError("target_kl is measured on the whole last batch, so it needs batch_size=None.")
