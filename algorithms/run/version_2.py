"""From format version 2 to the current one."""

from typing import Any

import numpy as np

from algorithms.estimation import doubts

# Its reset seeds began below the first, and went up by one for each candidate start, of which there were by default:
FIRST_SEEDS = 2**30
START_CANDIDATES = 64


def upgrade(header: dict[str, Any], groups: dict[str, dict[str, np.ndarray]]) -> None:
    """In place. It read a warning about the method from the settings, and kept nothing of a batch that was cut off."""
    arguments = header["arguments"]
    found = []
    as_published = arguments.get("level_rule") == "quantile" or arguments.get("preset") == "paper"
    if as_published and header["algorithm"] != "MonteCarlo":
        found.append(doubts.AS_PUBLISHED)
    if header["stop_reason"] == "error":
        found.append(doubts.NOT_KEPT)
    groups["record"] |= doubts.to_arrays(tuple(found)) | {"n_owed": np.array(0), "notes": np.empty(0, dtype=str)}
    groups["record"] |= {"uncounted": np.zeros(3, dtype=int), "luck": np.array("")}
    seeds_each = max(START_CANDIDATES, arguments.get("start_candidates") or 1)
    header["seeds"] = {"floor": FIRST_SEEDS + seeds_each * header["counters"]["episodes_started"]}
    header["owed"] = {}
    header["origins"] = [[arguments["seed"], 0, header["counters"]["episodes_started"]]]

    groups["references"] = groups.pop("witnesses")
    if buffer := groups.get("buffer"):
        buffer["defensive_finds"] = buffer.pop("scouted")
        buffer["initial_log_weights"] = buffer.pop("opening_log_weights")
    # It trained on the run's own record, if it trained at all.
    sizes = groups["record"]["batches"][: 0 if header["algorithm"] == "MonteCarlo" else None, 0].astype(np.intp)
    groups["training"] = {name: groups["record"][name][: sizes.sum()] for name in ("scores", "log_weights")}
    groups["training"] |= {"sizes": sizes, "counts": np.array([len(sizes), sizes.sum()])}
