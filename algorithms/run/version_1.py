"""From format version 1 to version 2."""

from typing import Any

import numpy as np

from algorithms.analysis.failures import Failures
from algorithms.analysis.sensitivity import SensitivitySums
from algorithms.run import keywords
from algorithms.run.identity import Labels

TUNING = {"least_settling_share": 0.1}  # where version 1 differs from the defaults
PICKLED_NOMINAL = "saved only as a pickle; a report from the loaded model shows it"


def upgrade(header: dict[str, Any], groups: dict[str, dict[str, np.ndarray]], sb3_data: dict[str, Any]) -> None:
    """In place. It had no undecided episodes, fingerprint, tuning or sensitivities, and plain JSON keywords."""
    counters = header["counters"]
    header["versions"] = counters.pop("versions")
    header["stop_reason"] = counters.pop("stop_reason")
    header["identity"]["recipe"] = keywords.encode(counters.pop("recipe"))
    header["identity"]["nominal"] = PICKLED_NOMINAL
    header["identity"]["labels"] = Labels()
    header["tuning"] = TUNING
    if header["algorithm"] in ("PGAIS", "VBAIS"):
        header["arguments"]["start_candidates"] = 1
    for name in ("learning_rate", "policy_kwargs"):
        if name in sb3_data:
            header["arguments"][name] = _readable(sb3_data[name])

    groups["problem"]["observations"] = groups["problem"].pop("probes")
    groups["record"]["undecided"] = np.empty(0, dtype=np.intp)
    groups["record"]["problem_changed"] = np.array(False)
    groups["record"]["unfound_probability"] = np.array(0.0)
    groups["record"]["gain_from_starts"] = np.array(1.0)
    for name in ("likeliest", "sampled", "nominal"):
        groups[name]["error"] = np.full(len(groups[name]["seed"]), "")
    groups["undecided"] = Failures().to_arrays() | {"ranks": np.empty((0, 2)), "cutoff": np.array(-np.inf)}
    groups["sensitivity"] = SensitivitySums().to_arrays()
    groups["witnesses"] = Failures().to_arrays() | {"tried": np.empty(0, dtype=np.int64)}
    if "buffer" in groups:
        buffer = groups["buffer"]
        buffer["step_log_weights"] = buffer.pop("log_ratios")
        buffer["controls"] = np.empty((len(buffer["states"]), 0))
        buffer["start_log_weights"] = buffer["opening_log_weights"] = np.zeros(len(buffer["lengths"]))


def _readable(value: Any) -> Any:
    """Beside each pickle, SB3 writes its type and the text of its entries."""
    if not (isinstance(value, dict) and ":serialized:" in value):
        return value
    entries = {name: entry for name, entry in value.items() if not name.startswith(":")}
    return entries if value[":type:"] == str(dict) else value[":type:"]
