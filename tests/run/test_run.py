"""A run on its own: read without torch, and without trusting its file."""

import io
import json
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from algorithms import CEM, PGAIS, MonteCarlo, Run
from algorithms.run import archive
from tests.problems import FIXTURES, SHORT_WALK_TRUTH, assert_agrees, saved, short_walk


@pytest.fixture(scope="module")
def small():
    return saved(CEM(env=short_walk(), seed=0).learn(total_episodes=375)).getvalue()


def rewritten(content, compression=zipfile.ZIP_STORED, **changes):
    """Each change is a function of a member's bytes."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file, "w", compression) as new:
        for name in old.namelist():
            new.writestr(name, changes.get(name, bytes)(old.read(name)))
    return file


def with_header(content, change):
    def edit(text):
        header = json.loads(text)
        change(header)
        return json.dumps(header)

    return rewritten(content, **{archive.HEADER: edit})


def with_array(content, name, replacement, compression=zipfile.ZIP_STORED):
    def edit(arrays):
        return rewritten(arrays, compression, **{f"{name}.npy": lambda _: replacement}).getvalue()

    return rewritten(content, **{archive.ARRAYS: edit})


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_a_loaded_run_says_what_its_model_says(unequal_walk_run):
    model = unequal_walk_run
    run = Run.load(saved(model))
    assert run.estimate(0.9) == model.estimate(confidence=0.9) == model.run.estimate(0.9)
    for kind in ("most_likely", "weighted"):
        assert [one.seed for one in run.failures(9, kind)] == [one.seed for one in model.failures(9, kind)]
    assert [mode.share for mode in run.failure_modes()] == [mode.share for mode in model.failure_modes()]
    assert np.array_equal(run.exceedance_curve().upper, model.exceedance_curve().upper)
    assert run.value_at_risk(1e-3) == model.value_at_risk(1e-3)
    assert run.conditional_value_at_risk(1e-3) == model.conditional_value_at_risk(1e-3)
    assert (run.algorithm, run.settings["seed"], run.identity.nominal) == ("PGAIS", 0, "norm()")
    assert (run.versions, run.tuning) == (model.run.versions, model.run.tuning)


def test_a_new_record_leaves_the_last_run_as_it_was():
    model = CEM(env=short_walk(), seed=0).learn(total_episodes=250)
    run, before = model.run, model.estimate().to_dict()
    model.learn(total_episodes=10)
    assert (run.estimate().to_dict(), model.run.record.n_episodes) == (before, 10)


READER = """
import sys
def refuse(event, _):
    if event == "pickle.find_class":
        raise SystemExit("something was unpickled")
import matplotlib.figure, scipy.stats
sys.addaudithook(refuse)
from algorithms.cli import main
codes = [main(["report", run, "--out", f"{sys.argv[1]}/{index}.html"]) for index, run in enumerate(sys.argv[2:])]
sys.exit(any(codes) or "torch" in sys.modules)
"""


def test_a_report_needs_neither_torch_nor_pickle(tmp_path):
    model = CEM(env=short_walk(), n_proposals=2, seed=0).learn(total_episodes=50_000)
    model.save(tmp_path / "run.zip")
    runs = tmp_path / "run.zip", FIXTURES / "pg_v1.zip"
    assert subprocess.run([sys.executable, "-c", READER, tmp_path, *runs]).returncode == 0
    assert_agrees(model.estimate(), SHORT_WALK_TRUTH, precision=0.02)
    assert f"{model.estimate().probability:.4g}" in (tmp_path / "0.html").read_text()
    assert "0.002318" in (tmp_path / "1.html").read_text()


@pytest.mark.parametrize("name", ["pg_v1", "vb_v1", "cem_v1", "mc_v1"])
def test_version_1_reads_with_the_tuning_that_it_had(name):
    """When a default changes, its old value goes into algorithms/run/version_1.py. The fixtures stay."""
    run = Run.load(FIXTURES / f"{name}.zip")
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    assert run.estimate().probability == pytest.approx(expected["probability"], rel=1e-9)
    tuning = json.loads((FIXTURES / "tuning_v1.json").read_text())
    assert run.tuning.settling_share == run.tuning.least_settling_share == tuning["settling_share"]


def test_a_resumed_run_counts_its_episodes_as_it_began_to(small):
    file = with_header(small, lambda header: header["tuning"].update(settling_share=0.9, least_settling_share=0.9))
    model = CEM.load(file, env=short_walk()).learn(total_episodes=5_000, reset_num_timesteps=False)
    record = Run.load(saved(model)).record
    assert 0 < record.sizes[record.coefficients() > 0].sum() < 0.12 * record.n_episodes


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_no_pickle_in_a_file_is_opened(small, tmp_path):
    trap = Trap(tmp_path / "sprung")
    Run.load(with_array(small, "problem.nominal", npy(np.frombuffer(pickle.dumps(trap), np.uint8))))
    with pytest.raises(ValueError, match="damaged"):
        Run.load(with_array(small, "record.scores", npy(np.array([trap]))))
    assert not trap.path.exists()


def claims_a_terabyte():
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    return file.getvalue()


DAMAGE = {
    "shape": lambda content: with_array(content, "record.scores", claims_a_terabyte()),
    "short": lambda content: with_array(content, "record.scores", npy(np.zeros(3))),
    "nan": lambda content: with_array(content, "record.log_weights", npy(np.full(375, np.nan))),
    "lengths": lambda content: with_array(content, "likeliest.lengths", npy(np.array([10**9]))),
    "threshold": lambda content: with_header(content, lambda header: header["identity"].update(threshold="high")),
    "tuning": lambda content: with_header(content, lambda header: header["tuning"].update(settling_share=None)),
    "version": lambda content: with_header(content, lambda header: header.update(format_version="2")),
    "nesting": lambda content: rewritten(content, **{archive.HEADER: lambda _: "[" * 10**5}),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_refused(small, kind):
    with pytest.raises(ValueError, match="damaged"):
        Run.load(DAMAGE[kind](small))


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_changes_nothing(small, place, mask):
    content = bytearray(small)
    content[int(place * len(content))] ^= mask
    try:
        run = Run.load(io.BytesIO(content))
    except ValueError as error:
        assert "damaged" in str(error) or "refused" in str(error)
    else:
        assert run.estimate().to_dict() == Run.load(io.BytesIO(small)).estimate().to_dict()


def test_a_file_that_would_unpack_too_far_is_refused(small, monkeypatch):
    monkeypatch.setattr(archive, "MAX_GROWTH", 2**20)
    padding = bytes(2**22)
    for file in (
        rewritten(small, zipfile.ZIP_DEFLATED, data=lambda _: padding),
        with_array(small, "record.scores", npy(np.frombuffer(padding)), zipfile.ZIP_DEFLATED),
        rewritten(small, zipfile.ZIP_BZIP2),
    ):
        for load in (Run.load, CEM.load):
            with pytest.raises(ValueError, match="is refused"):
                load(file)
    assert Run.load(rewritten(small, zipfile.ZIP_DEFLATED)).record.n_episodes == 375


@pytest.mark.parametrize("algorithm", [CEM, MonteCarlo])
def test_cem_and_monte_carlo_build_no_network(algorithm):
    model = algorithm(env=short_walk(width=12), seed=0).learn(total_episodes=10)
    assert not list(model.policy.parameters())
    assert list(model.get_parameters()) == ["policy"]


def test_a_constructor_leaves_its_arguments_alone():
    policy_kwargs = {"net_arch": [4], "optimizer_kwargs": {"eps": 1e-5}}
    model = PGAIS(env=short_walk(), preset="paper", policy_kwargs=policy_kwargs)
    assert policy_kwargs == {"net_arch": [4], "optimizer_kwargs": {"eps": 1e-5}}
    assert model.run.settings["policy_kwargs"] == policy_kwargs | {"activation_fn": "ReLU"}
