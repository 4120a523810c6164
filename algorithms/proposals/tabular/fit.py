"""Fits the table to a batch, and says how much probability it may still be missing."""

import numpy as np

from algorithms.estimation.doubts import TABLE_GIVEN_UP, Doubt
from algorithms.estimation.record import Record
from algorithms.proposals.tabular.chain import Chain
from algorithms.proposals.tabular.sampler import Table
from algorithms.proposals.tabular.transitions import Transitions, find_clocks
from algorithms.training.buffers import Rollouts

MAX_TABLE_STATES = 8_192  # more than a run's explorers can try
MAX_TABLE_ENTRIES = 2_000_000  # bounds memory, and a saved file
MAX_TABLE_WORK = 30_000_000  # bounds a fit to about the network's time
MIN_TABLE_VISITS = 4.0  # steps for each state, or the states do not recur
RECENT_SHARE = 0.3  # of the steps: what they added to the known probability may be missing once more
REFIT_GROWTH = 1.1  # of the steps counted between two fits; fewer new ones change little
GIVEN_UP = "given_up"
LEAST_MERGING = 0.1  # of the states, reached from several others; where paths only branch, a table adds nothing


def fit_table(table: Table, kept: Rollouts, record: Record, level: float) -> None:
    """`kept` ends with the record's last batch. A table that grows too large is given up for good."""
    if len(record.batches) == 1:  # what is counted so far may be of another problem, through `set_parameters`
        table.fitted = {}
    if GIVEN_UP in table.fitted:
        return
    counts = _counts(table, kept, len(record.batches[-1].scores))
    chain = Chain(counts) if len(counts.keys) <= MAX_TABLE_STATES else None
    if chain is None or chain.n_entries > MAX_TABLE_ENTRIES or chain.work > MAX_TABLE_WORK:
        table.fitted = {GIVEN_UP: np.array(True)}
        record.unfound_probability = 0.0
        if counts.merging_share >= LEAST_MERGING:
            too_large = f"over {MAX_TABLE_STATES:,} states" if chain is None else "too many states and steps"
            record.doubt(Doubt(TABLE_GIVEN_UP.format(too_large), of_proposal=False))
        return
    table.fitted = table.fitted | counts._asdict()
    if counts.n_steps < MIN_TABLE_VISITS * len(counts.keys):
        table.fitted.pop("values", None)
    elif _is_stale(table, chain, counts, level):
        _fit_values(table, chain, counts, record, level)


def _is_stale(table: Table, chain: Chain, counts: Transitions, level: float) -> bool:
    if "values" not in table.fitted:
        return True
    *then, n_steps = table.fitted["fitted_to"]
    changed = then != [level, len(counts.keys), len(counts.onward), chain.n_tried]
    return changed or not 1 <= counts.n_steps / n_steps < REFIT_GROWTH


def _fit_values(table: Table, chain: Chain, counts: Transitions, record: Record, level: float) -> None:
    failing = chain.probability(record.threshold)
    best = chain.best_values(level if level > -np.inf else record.threshold)
    history = table.fitted.get("history", np.zeros((1, 2)))  # steps counted, and the probability known from them
    history = np.vstack([history[history[:, 0] < counts.n_steps], [counts.n_steps, failing]])
    table.fitted |= {
        "values": np.array([best, chain.hopeful_values(record.threshold, failing)]),
        "patience": np.array(chain.patience),
        "history": history,
        "fitted_to": np.array([level, len(counts.keys), len(counts.onward), chain.n_tried, counts.n_steps]),
    }
    # What was found lately is the guess at what is left; but no more is left than the untried moves hold.
    earlier = np.interp((1 - RECENT_SHARE) * counts.n_steps, *history.T)
    record.unfound_probability = float(np.clip(failing - earlier, 0.0, chain.untried_probability()))


def _counts(table: Table, kept: Rollouts, n_new: int) -> Transitions:
    if not table.fitted:
        return Transitions.of(kept, find_clocks(kept.states), table.form)
    batch = kept.last(n_new)
    known = Transitions(*(table.fitted[name] for name in Transitions._fields))
    clocks = known.clocks & find_clocks(batch.states)
    if batch.lengths.max() > 1 and (clocks != known.clocks).any():
        # What kept time on the usual path is more than a clock, so the old keys do not tell the states apart.
        table.fitted = {}
        return Transitions.of(kept, clocks, table.form)
    return known.joined(Transitions.of(batch, known.clocks, table.form))
