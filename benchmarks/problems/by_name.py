"""Any problem with a known answer, by its name in the stored results."""

from benchmarks.harness.runs import ROOT, Maker
from benchmarks.problems import (
    grids,
    hidden_modes,
    mission_truths,
    missions,
    own_draws,
    own_noise,
    own_noise_truths,
    sensors,
    stock,
    stock_truths,
    suite,
)
from benchmarks.problems.sensor_truths import truth

PROBLEMS = suite.PROBLEMS | hidden_modes.PROBLEMS | own_draws.PROBLEMS
SENSORS = sensors.MAKERS | sensors.TRAINED_MAKERS


def maker_of(name: str) -> Maker:
    return (grids.MAKERS | SENSORS | own_noise.MAKERS | missions.MAKERS | stock.MAKERS).get(name) or PROBLEMS[name].make


def truth_of(name: str) -> float:
    if name in missions.MAKERS:
        return mission_truths.truth(name).probability
    if name in own_noise.MAKERS:
        return own_noise_truths.truth(name).probability
    if name in stock.MAKERS:
        return stock_truths.truth(name).probability
    if name in SENSORS:
        return truth(name, ROOT / "results" / "sensor_truths.json").probability
    return grids.truths()[name] if name in grids.MAKERS else PROBLEMS[name].truth
