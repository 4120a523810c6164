"""On three hosts."""

import json
import shutil
import subprocess
import tempfile

import pytest

from tests.problems import ROOT
from tests.workers.hosts import ITSELF, NAMESPACES

pytestmark = [pytest.mark.xdist_group("ray"), pytest.mark.thorough]
CABLE = "ip link add one type veth peer name other && ip link add switch type bridge"


def test_a_node_killed_and_one_cut_off_and_let_back_change_nothing(tmp_path, started):
    if not shutil.which("unshare") or subprocess.run([*NAMESPACES, "sh", "-c", CABLE], timeout=60).returncode:
        pytest.skip("It needs Linux, `unshare`, `ip`, and the right to make network namespaces.")
    with tempfile.TemporaryDirectory(dir="/tmp") as private:  # the path of a socket must be short
        subprocess.run([*NAMESPACES, *ITSELF, "driver", private, tmp_path], cwd=ROOT, check=True, timeout=600)
    found = json.loads((tmp_path / "results.json").read_text())
    assert found["there"] == found["here"] and found["alive"] == ["head"]
    assert abs(found["there"]["probability"] - 1e-3) < 4 * found["there"]["standard_error"] < 4e-4
    assert "monitor.py" in found["scripts"] and "dashboard.py" not in found["scripts"]
