"""The options, checked. The constructors explain each, and a default here serves an algorithm that lacks it."""

from dataclasses import dataclass, replace

from algorithms.proposals.tilt.density import TiltForm
from rare_gym.common.validation import count, fraction, one_of, positive
from rare_gym.nominal import Layout
from rare_gym.nominal.parts import Part
from rare_gym.wrapping.channel import NO_CHANNEL, ControlChannel

MAX_FULL_RANK = 8  # in more dimensions a full mixture has more outputs than the elites can teach
WIDE_RANK = 4  # the subspace that is tilted then
LINE_COMPONENTS = 4  # in one dimension: two for each side
SPACE_COMPONENTS = 8  # in more: room for more modes
MAX_SELECTED_SIZE = 256  # of a draw; beyond it the candidates cost more than most simulators
FULL_RANK = 2**31 - 1  # any rank above the action's size tilts every direction
ONE_DISTRIBUTION = {"n_components": 1, "rank": FULL_RANK, "standardize": False, "edges": False}  # at every state


def is_wide(n_normals: int) -> bool:
    return n_normals > MAX_FULL_RANK


@dataclass(frozen=True)
class Settings:
    episodes_per_batch: int | None = None  # None: sized to the budget
    max_episode_steps: int = 10_000
    on_error: str = "raise"
    probe: bool = True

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
        for name in ("episodes_per_batch", "n_components", "rank", "batch_size", "start_candidates"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, count(name, getattr(self, name)))
        for name in ("max_grad_norm", "target_kl"):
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

    def tilt_form(self, layout: Layout, offered: ControlChannel, held: Part | None) -> TiltForm:
        if held is None or not held.rest.columns:
            return replace(self._plain_form(layout, offered), held=held)
        held_form = replace(self._plain_form(held.layout, NO_CHANNEL), free_standing=False, specialist=False)
        return replace(self._plain_form(held.rest.layout, offered), held=held, held_form=held_form)

    def _plain_form(self, layout: Layout, offered: ControlChannel) -> TiltForm:
        usual_rank = WIDE_RANK if is_wide(layout.n_normals) else layout.n_normals
        rank = min(layout.n_normals, self.rank or usual_rank)
        n_components = self.n_components or (SPACE_COMPONENTS if rank > 1 else LINE_COMPONENTS)
        # Narrowing fattens the weights' tail in each direction anew, so the directions share one floor.
        min_scale = self.min_scale ** (1 / max(rank, 1))
        channel = self._channel_to_tilt(layout, offered)
        return TiltForm(
            layout,
            n_components,
            rank,
            min_scale,
            self.nominal_share,
            not self.tilt,
            channel,
            self.specialist and self.tilt,
            self.edges and self.tilt and channel == NO_CHANNEL,  # a selection finds the control's edges itself
        )

    def _channel_to_tilt(self, layout: Layout, offered: ControlChannel) -> ControlChannel:
        size = layout.n_normals + layout.n_choices
        single_choice = layout[:2] == (0, 1)  # whose tilt can already be any distribution
        wanted = self.tilt_controls and self.tilt and not single_choice and size <= MAX_SELECTED_SIZE
        return offered if wanted else NO_CHANNEL
