"""The long missions' true probabilities, by methods that share nothing with the estimators."""

import functools
import json

import numpy as np
from scipy import signal, stats

from benchmarks.harness.runs import ROOT
from benchmarks.problems import missions as given
from benchmarks.problems.replicas import CartPole
from benchmarks.problems.sensor_truths import Truth
from benchmarks.problems.splitting import split
from examples.cartpole import GAINS

N_NODES, LOWEST = 300, -1.8  # the well's wall there is never reached
N_SAMPLES = 100_000
PARTICLES, REPEATS = 20_000, 40
POLE_REPEATS = ROOT / "results" / "long_cartpole_truth.json"


@functools.cache
def truth(name: str) -> Truth:
    if name in given.WELLS:
        return Truth(float(well_curve(*given.WELLS[name])[-1]), 0.0)
    terms = _oscillator_terms() if name == "oscillator" else _pole_repeats()
    return Truth(float(terms.mean()), float(stats.sem(terms) / terms.mean()))


def well_curve(horizon: int, wear: float = 0.0) -> np.ndarray:
    """The probability of having failed by each step: the survivors' density, step by step, on Gauss nodes."""
    nodes, weights = np.polynomial.legendre.leggauss(N_NODES)
    half = (given.WELL_LIMIT - LOWEST) / 2
    places, widths = LOWEST + half * (nodes + 1), half * weights
    noise = stats.norm(scale=given.WELL_NOISE)
    masses = widths * noise.pdf(places - given.well_drift(np.array(given.WELL_START), 0, wear))
    failing = [0.0]
    for step in range(1, horizon):
        if wear or step == 1:
            means = given.well_drift(places, step, wear)
            onward, leaving = widths[:, None] * noise.pdf(places[:, None] - means), noise.sf(given.WELL_LIMIT - means)
        failing.append(masses @ leaving)
        masses = onward @ masses
    return np.cumsum(failing)


def _oscillator_terms() -> np.ndarray:
    """Sample one exceedance exactly, and divide by their number (Au and Beck, 2001). The response is linear."""
    matrix, state = given.oscillator_step()
    n_steps, rng = given.OSCILLATOR_STEPS, np.random.default_rng(0)
    impulse = np.empty(n_steps)
    for step in range(n_steps):
        impulse[step], state = state[0], matrix @ state
    deviations = np.sqrt((impulse**2).cumsum())
    chances = 2 * stats.norm.sf(given.OSCILLATOR_LIMIT / deviations)
    terms = []
    for steps in np.split(rng.choice(n_steps, N_SAMPLES, p=chances / chances.sum()), 100):
        lags = steps[:, None] - np.arange(n_steps)
        directions = np.where(lags >= 0, impulse[lags], 0.0) / deviations[steps, None]
        normals = rng.standard_normal(directions.shape)
        beyond = stats.norm.isf(rng.random(len(steps)) * chances[steps] / 2)
        normals += (beyond - (normals * directions).sum(axis=1))[:, None] * directions
        swings = signal.fftconvolve(normals, impulse[None], axes=1)[:, :n_steps]
        terms.append(chances.sum() / np.maximum((np.abs(swings) > given.OSCILLATOR_LIMIT).sum(axis=1), 1))
    return np.concatenate(terms)


def _pole_repeats() -> np.ndarray:
    """By splitting on a NumPy copy. It computes those that the file lacks."""

    def pushes_right(states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(GAINS @ states[:4], given.POLE_NOISE * np.linalg.norm(GAINS)) > 0

    values = json.loads(POLE_REPEATS.read_text()) if POLE_REPEATS.exists() else []
    while len(values) < REPEATS:
        value = split(CartPole(pushes_right, horizon=given.POLE_STEPS), PARTICLES, np.random.default_rng(len(values)))
        values.append(float(f"{value:.5g}"))
        POLE_REPEATS.write_text(json.dumps(values) + "\n")
    return np.array(values)
