"""From format version 1 to the current one."""

from typing import Any

import numpy as np

from algorithms.analysis.failures import Failures
from algorithms.run import keywords

# Where version 1's tuning differs from today's defaults. tests/fixtures/tuning_v1.json holds all of it.
TUNING: dict[str, Any] = {"shared_controller_width": 32}
PICKLED_NOMINAL = "saved only as a pickle; a report from the loaded model shows it"


def upgrade(header: dict[str, Any], groups: dict[str, dict[str, np.ndarray]], sb3_data: dict[str, Any]) -> None:
    """In place. It had no undecided episodes, fingerprint or tuning, and kept keywords as plain JSON."""
    counters = header["counters"]
    header["versions"] = counters.pop("versions")
    header["stop_reason"] = counters.pop("stop_reason")
    header["identity"]["recipe"] = keywords.encode(counters.pop("recipe"))
    header["identity"]["nominal"] = PICKLED_NOMINAL
    header["tuning"] = TUNING
    for name in ("learning_rate", "policy_kwargs"):
        if name in sb3_data:
            header["arguments"][name] = _readable(sb3_data[name])

    groups["problem"]["observations"] = groups["problem"].pop("probes")
    groups["record"]["undecided"] = np.empty(0, dtype=np.intp)
    groups["record"]["problem_changed"] = np.array(False)
    for name in ("likeliest", "sampled", "nominal"):
        groups[name]["error"] = np.full(len(groups[name]["seed"]), "")
    groups["undecided"] = Failures().to_arrays() | {"ranks": np.empty((0, 2)), "cutoff": np.array(-np.inf)}
    groups["witnesses"] = Failures().to_arrays() | {"tried": np.empty(0, dtype=np.int64)}
    if "buffer" in groups:
        groups["buffer"]["step_log_weights"] = groups["buffer"].pop("log_ratios")


def _readable(value: Any) -> Any:
    """Beside each pickle, SB3 writes its type and the text of its entries."""
    if not (isinstance(value, dict) and ":serialized:" in value):
        return value
    entries = {name: entry for name, entry in value.items() if not name.startswith(":")}
    return entries if value[":type:"] == str(dict) else value[":type:"]
