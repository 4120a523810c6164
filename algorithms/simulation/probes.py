"""A few episodes with fixed seeds and fixed draws, which show whether two simulators are one problem."""

import time
from functools import lru_cache, partial

import numpy as np
from gymnasium import spaces
from scipy import special, stats

from algorithms.run.episodes import N_EXTRA_COLUMNS, STEP_COLUMN, Draw, Drawn, Episodes, Wave
from algorithms.run.fingerprint import NOISY_PLAYS, Fingerprint, outcomes_of
from algorithms.simulation.collector import Collector
from algorithms.simulation.simulators.base import Simulator
from rare_gym.common.flat import action_bounds, shape_actions
from rare_gym.common.generators import global_generators_kept
from rare_gym.common.interface import ProblemError
from rare_gym.envs.noise import seeded_uniforms
from rare_gym.nominal import ActionDistribution, Nominal

# Saved fingerprints depend on all of these but the two that set how many probes are played.
FIRST_SEED = 2_000_000_000  # where a run's own end, and within an int32
# The first probe is nominal. The others reach further, since simulators may differ only near failure.
SCALES = np.array([1.0, 1.5, 1.5, 1.0, 2.5, 1.0, 1.0, 2.0, 1.0, 1.0])  # of the normals
DRIFTS = np.array([0.0, 1.0, -1.0, 0.0, 0.0, 4.0, -4.0, 0.0, 2.0, -2.0])  # added to them, fading with the steps
SCRAMBLES = np.array([0.0, 0.5, 0.2, 0.0, 1.0, 0.1, 0.5, 0.2, 1.0, 0.1])  # the chance that a choice is uniform
MAX_DEVIATE = 5.0
STEPS_A_BLOCK = 32
N_PROBES = len(SCALES)
MIN_PROBES = 2
SECONDS_A_PLAY = 1.0
NOMINAL_PROBES = 3
NOISE_PROBES = 5  # each played twice; even a coin's tosses then seldom agree by chance
RACE_EPISODES = 64  # side by side, once one has strayed; a race that harms a quarter of them shows nearly always
FALSE_RACES = 1e-3  # the chance that rare noise is then taken for a race


@lru_cache(maxsize=8)
def _block_of_draws(block: int, n_normals: int, n_choices: int) -> np.ndarray:
    """Normals, then uniforms for the choices: (steps, probes, size). NumPy's generators may change with its version."""
    steps = block * STEPS_A_BLOCK + np.arange(STEPS_A_BLOCK)
    keys = np.add.outer(steps * N_PROBES, np.arange(N_PROBES)).ravel()
    draws = seeded_uniforms(keys, n_normals + n_choices).reshape(STEPS_A_BLOCK, N_PROBES, -1)
    normals = SCALES[:, None] * special.ndtri(draws[..., :n_normals]) + np.outer((steps + 1) ** -0.5, DRIFTS)[..., None]
    draws[..., :n_normals] = normals.clip(-MAX_DEVIATE, MAX_DEVIATE)
    return draws


class FixedDraws:
    report_size = 0

    def __init__(self, nudge: float) -> None:
        self._nudge = nudge

    def start_choice(self, members: np.ndarray) -> None:
        return None

    def start_wave(self, members: np.ndarray, rng: np.random.Generator) -> Draw:
        def draw(slots: np.ndarray, states: np.ndarray, nominal: ActionDistribution, _: object) -> Drawn:
            n_normals, n_choices, _ = nominal.layout
            block, step = divmod(int(states[0, STEP_COLUMN]), STEPS_A_BLOCK)
            draws = _block_of_draws(block, n_normals, n_choices)[step, members[slots]]
            draws[:, :n_normals] *= 1 + self._nudge
            if n_choices:
                possible = np.isfinite(nominal.log_probs)
                rates = SCRAMBLES[members[slots], None, None]
                probs = (1 - rates) * np.exp(nominal.log_probs) + rates * possible / possible.sum(-1, keepdims=True)
                edges = probs.cumsum(axis=-1)
                draws[:, n_normals:] = (edges[..., :-1] <= draws[:, n_normals:, None] * edges[..., -1:]).sum(axis=-1)
            return Drawn(draws.astype(np.float32), np.zeros(len(slots)))

        return draw


def is_one_stream(noise: np.ndarray, other: np.ndarray) -> bool:
    """Whether two copies of a simulator differ from play to play, and both in just the same way."""
    return np.array_equal(noise, other, equal_nan=True) and not np.array_equal(noise[0], noise[1], equal_nan=True)


class Prober:
    """Plays the probes. One that crashes or does not end is undecided, and never an error: the run will tell."""

    def __init__(self, simulator: Simulator, nominal: Nominal, action_space: spaces.Space, step_limit: int) -> None:
        self._simulator = simulator
        self._nominal = nominal
        self._action_space = action_space
        self._collector = partial(Collector, simulator, action_space=action_space, step_limit=step_limit, probing=True)
        self._usual_width = 1 if simulator.steps_one_by_one else min(N_PROBES, simulator.widest)

    @global_generators_kept()
    def survey(self) -> tuple[Fingerprint, np.ndarray]:
        """The fingerprint, and the slots whose episodes come out otherwise when they run beside others."""
        first = self._first_play()
        fingerprint = Fingerprint(first[None])
        if not len(fingerprint.probes):
            return fingerprint, np.empty(0, dtype=int)
        self._refuse_hidden_state_in_nominal(fingerprint.probes[:NOMINAL_PROBES])
        probes, width = self._interleaved(fingerprint.probes, every_slot=len(first) == N_PROBES)
        if fingerprint.agrees(probes, self._outcomes(probes, width)):
            return fingerprint, np.empty(0, dtype=int)
        plays = np.repeat(first[None], NOISY_PLAYS, axis=0)
        for play in plays[1:]:
            play[fingerprint.probes] = self._outcomes(fingerprint.probes, self._usual_width)
        fingerprint = Fingerprint(plays)
        if self._simulator.width == 1 or not len(fingerprint.probes):
            return fingerprint, np.empty(0, dtype=int)
        probes, width = self._interleaved(fingerprint.probes, every_slot=len(first) == N_PROBES)
        return fingerprint, self._misses(fingerprint, probes, width) % width

    def differs(self, fingerprint: Fingerprint) -> bool:
        return len(self._misses(fingerprint, fingerprint.probes, self._usual_width)) > 0

    def differs_in_any_slot(self, fingerprint: Fingerprint) -> bool:
        width, probes = self._simulator.width, fingerprint.probes
        return len(probes) > 0 and len(self._misses(fingerprint, np.resize(probes, max(width, len(probes))), width)) > 0

    @global_generators_kept()
    def play(self, fingerprint: Fingerprint) -> np.ndarray:
        return self._outcomes(fingerprint.probes, self._usual_width)

    @global_generators_kept()
    def noise(self, fingerprint: Fingerprint, anew: bool = False) -> np.ndarray:
        """Two plays, for `is_one_stream`; `anew`, from an environment that has just been made."""
        if anew:
            self._simulator.distrust(0)
        return np.array([self._outcomes(fingerprint.probes[:NOISE_PROBES], 1) for _ in range(2)])

    @global_generators_kept()
    def _misses(self, fingerprint: Fingerprint, probes: np.ndarray, width: int) -> np.ndarray:
        """Which of `probes` come out otherwise: in every play or, as in a race, far more often than they do alone."""
        astray: list[np.ndarray] = []

        def play(nudge: float) -> np.ndarray:
            outcomes = self._outcomes(probes, width, nudge)
            if not nudge:
                astray.append(fingerprint.astray(probes, outcomes))
            return outcomes

        missed = fingerprint.misses(probes, play)
        if not (width > 1 and self._simulator.steps_one_by_one and np.any(astray)):
            return missed
        while not len(missed) and np.size(astray) < RACE_EPISODES:
            missed = fingerprint.misses(probes, play)
        return missed if len(missed) else self._race_losers(fingerprint, probes, np.array(astray))

    def _race_losers(self, fingerprint: Fingerprint, probes: np.ndarray, astray: np.ndarray) -> np.ndarray:
        """Fisher's exact test of plays side by side, (plays, probes), against as many alone."""
        astray = astray & ~astray.all(axis=0)  # what always differs has been put down to rounding
        n_beside, n_alone = astray.sum(), 0
        for n_plays in range(len(astray) + 1):
            if n_plays:
                n_alone += fingerprint.astray(probes, self._outcomes(probes, 1)).sum()
            # Further plays can only weaken the evidence, so they are spared.
            if stats.hypergeom.sf(n_beside - 1, 2 * astray.size, n_beside + n_alone, astray.size) > FALSE_RACES:
                return np.empty(0, dtype=int)
        return np.flatnonzero(astray.any(axis=0))

    def _first_play(self) -> np.ndarray:
        """As many probes as fit the time. The first does not count, since it may load or compile."""
        parts = []
        started = None
        for first in range(0, N_PROBES, self._usual_width):
            late = started is not None and time.perf_counter() - started > SECONDS_A_PLAY
            if late and first >= MIN_PROBES:
                break
            parts.append(self._outcomes(np.arange(N_PROBES)[first : first + self._usual_width], self._usual_width))
            started = started or time.perf_counter()
        return np.concatenate(parts)

    def _interleaved(self, probes: np.ndarray, every_slot: bool) -> tuple[np.ndarray, int]:
        """The probes again, in other slots or beside others, and how many run at once."""
        if self._simulator.steps_one_by_one:
            # At least twice each, so that rare noise is not taken for part of the fingerprint.
            return np.resize(probes, max(2 * len(probes), self._simulator.width * every_slot)), self._simulator.width
        if not self._simulator.seeds_each_slot:
            return probes, self._usual_width
        # A batch is halved, since a sum or an extreme over all its rows would not show in another order alone.
        halved = self._simulator.widest > self._simulator.width
        return np.roll(probes, -1), self._usual_width // 2 if halved else self._usual_width

    def _outcomes(self, probes: np.ndarray, width: int, nudge: float = 0.0) -> np.ndarray:
        return outcomes_of(self._play(probes, width, nudge, self._nominal))

    def _play(self, probes: np.ndarray, width: int, nudge: float, nominal: Nominal) -> Episodes:
        # Some vector environments take one seed, and give their slots the next ones.
        runs = (
            [probes] if self._simulator.takes_any_seeds else np.split(probes, np.flatnonzero(np.diff(probes) != 1) + 1)
        )
        waves = []
        first = 0
        for members in (run[start : start + width] for run in runs for start in range(0, len(run), width)):
            waves.append(Wave(first, FIRST_SEED + members, np.random.SeedSequence(0), members))
            first += len(members)
        return self._collector(nominal).collect(FixedDraws(nudge), waves)

    def _refuse_hidden_state_in_nominal(self, probes: np.ndarray) -> None:
        """A function is asked once for each observation, and for all environments. So ask it again afterwards."""
        if (nominal := self._nominal.uncached()) is self._nominal:
            return
        episodes = self._play(probes, self._usual_width, 0.0, nominal)
        later = nominal.given(episodes.states[:, :-N_EXTRA_COLUMNS])
        actions = shape_actions(
            self._action_space, later.actions(episodes.draws).clip(*action_bounds(self._action_space))
        )
        pairs = (actions, episodes.actions), (later.log_probs, episodes.nominal_log_probs)
        if not all(np.allclose(now, then, rtol=1e-6, atol=0.0) for now, then in pairs):
            raise ProblemError(
                "The nominal gave two distributions for one observation. It must depend on the observation alone, and "
                "not change. Put whatever else it reads, such as the step, into the observation."
            )
