"""A design point's samplers: plain shifts at first, and then ones that aim at its boundary.

Those follow p(z) Phi(margin / softness). With u_t the margin before step t, and s_t^2 the softness squared plus the
variance that the steps from t on add to it, that factor is expected to be Phi(u_t / s_t).
"""

import math

import numpy as np
from scipy import special

from algorithms.proposals.design_points.boundary import Boundary, cosines
from algorithms.proposals.lattice import shifted_lattice
from algorithms.proposals.sampler import Sampler, nominal_draws
from algorithms.run.episodes import STEP_COLUMN, Drawn, Episodes, MemberDraw, running_sums
from rare_gym.nominal import Layout
from rare_gym.nominal.base import choose

N_CANDIDATES, STRIDE = 257, 71  # a prime, and a number whose powers spread the lattice evenly
EVEN_SHARE = 0.1  # of the starts, which are then the plain shift's, for what the model has wrong


class ShiftSampler(Sampler):
    """The nominal, with the same shift of its normals at every step."""

    def __init__(self, layout: Layout, shift: np.ndarray) -> None:
        self._layout = layout
        self.shift = shift.astype(np.float64)

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            draws = nominal_draws(self._layout, len(slots), log_probs, rng)
            draws[:, : len(self.shift)] += self.shift
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        return episodes.draws[:, : len(self.shift)] @ self.shift - self.shift @ self.shift / 2


class Aim:
    """:ivar slopes: b_t, and then zeros for all later steps."""

    def __init__(self, boundary: Boundary, horizon: int, softness: float) -> None:
        self.boundary = boundary
        self.columns = boundary.columns
        self.slopes = np.pad(cosines(horizon) @ boundary.spectrum, ((0, 1), (0, 0)))
        self._spreads = np.sqrt(softness**2 + (self.slopes**2).sum(axis=1)[::-1].cumsum()[::-1])

    def first_margins(self, states: np.ndarray) -> np.ndarray:
        """States begin with the held normals."""
        return self.boundary.margins(states[..., self.columns])

    def steps(self, states: np.ndarray) -> np.ndarray:
        return states[:, STEP_COLUMN].astype(np.intp).clip(max=len(self.slopes) - 1)

    def gains(self, states: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """What each step adds to its episode's margin."""
        return (draws[:, : self.slopes.shape[1]] * self.slopes[self.steps(states)]).sum(axis=1)

    def log_merits(self, candidates: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Of candidates for the held `columns`, from unit normals about `centre`; but for a constant."""
        return special.log_ndtr(self.boundary.margins(candidates) / self._spreads[0]) - candidates @ centre

    def pulls(self, margins: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
        """The derivative of log Phi(u_t / s_t). Times b_t, it is the mean of that step's normals."""
        spreads = self._spreads[steps]
        return math.sqrt(2 / math.pi) / special.erfcx(-margins / spreads / math.sqrt(2)) / spreads


class AimedStart(Sampler):
    """Keeps one of a lattice of shifted candidates for the held normals that matter. The others stay nominal."""

    def __init__(self, layout: Layout, aim: Aim, centre: np.ndarray) -> None:
        self._layout = layout
        self._aim = aim
        self._centre = centre[aim.columns]

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            draws = nominal_draws(self._layout, len(slots), log_probs, rng)
            candidates, chances = self._lattice(draws[:, self._aim.columns] + self._centre)
            draws[:, self._aim.columns] = candidates[np.arange(len(slots)), choose(chances, rng)]
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        normals, centre = episodes.draws[:, self._aim.columns].astype(np.float64), self._centre
        return normals @ centre - centre @ centre / 2 + np.log(N_CANDIDATES * self._lattice(normals)[1][:, 0])

    def _lattice(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its candidates, and the chance of each to be kept."""
        strides = np.array([[pow(STRIDE, power, N_CANDIDATES) for power in range(len(self._centre))]])
        uniforms = shifted_lattice(special.ndtr(first - self._centre), strides, N_CANDIDATES)
        candidates = self._centre + special.ndtri(uniforms)
        candidates[:, 0] = first
        chances = special.softmax(self._aim.log_merits(candidates, self._centre), axis=1)
        return candidates, (1 - EVEN_SHARE) * chances + EVEN_SHARE / N_CANDIDATES


class AimedSteps(Sampler):
    """Shifts each step by what the start and the earlier steps have left to do."""

    def __init__(self, layout: Layout, aim: Aim) -> None:
        self._layout = layout
        self._aim = aim

    def begin(self, normals: np.ndarray, rng: np.random.Generator) -> MemberDraw:
        margins = np.zeros(len(normals))

        def draw(slots: np.ndarray, states: np.ndarray, log_probs: np.ndarray) -> Drawn:
            if not states[0, STEP_COLUMN]:
                margins[slots] = self._aim.first_margins(states)
            steps = self._aim.steps(states)
            draws = nominal_draws(self._layout, len(slots), log_probs, rng)
            draws[:, : self._layout.n_normals] += (
                self._aim.pulls(margins[slots], steps)[:, None] * self._aim.slopes[steps]
            )
            margins[slots] += self._aim.gains(states, draws)
            return Drawn.plainly(draws)

        return draw

    def log_ratios(self, episodes: Episodes, rng: np.random.Generator) -> np.ndarray:
        steps = self._aim.steps(episodes.states)
        gains = self._aim.gains(episodes.states, episodes.draws)
        firsts = np.repeat(self._aim.first_margins(episodes.states[episodes.starts]), episodes.lengths)
        pulls = self._aim.pulls(firsts + running_sums(gains, episodes.lengths) - gains, steps)
        return pulls * gains - pulls**2 * (self._aim.slopes**2).sum(axis=1)[steps] / 2
