"""Fits the table to a batch, and says how much probability it may still be missing."""

import numpy as np

from algorithms.estimation.doubts import TABLE_GIVEN_UP, Doubt
from algorithms.estimation.record import Record
from algorithms.estimation.tuning import Tuning
from algorithms.proposals.tabular.chain import Chain
from algorithms.proposals.tabular.sampler import Table
from algorithms.proposals.tabular.transitions import Transitions, find_clocks
from algorithms.training.buffers import Rollouts

GIVEN_UP = "given_up"
LEAST_MERGING = 0.1  # of the states, reached from several others; where paths only branch, a table adds nothing


def fit_table(table: Table, kept: Rollouts, record: Record, level: float) -> None:
    """`kept` ends with the record's last batch. A table that grows too large is given up for good."""
    if len(record.batches) == 1:  # what is counted so far may be of another problem, through `set_parameters`
        table.fitted = {}
    if GIVEN_UP in table.fitted:
        return
    tuning = record.tuning
    counts = _counts(table, kept, len(record.batches[-1].scores))
    chain = Chain(counts, tuning) if len(counts.keys) <= tuning.max_table_states else None
    if chain is None or chain.n_entries > tuning.max_table_entries or chain.work > tuning.max_table_work:
        table.fitted = {GIVEN_UP: np.array(True)}
        record.unfound_probability = 0.0
        if counts.merging_share >= LEAST_MERGING:
            too_large = f"over {tuning.max_table_states:,} states" if chain is None else "too many states and steps"
            record.doubt(Doubt(TABLE_GIVEN_UP.format(too_large), of_proposal=False))
        return
    table.fitted = table.fitted | counts._asdict()
    if counts.n_steps < tuning.min_table_visits * len(counts.keys):
        table.fitted.pop("values", None)
    elif _is_stale(table, chain, counts, level, tuning):
        _fit_values(table, chain, counts, record, level)


def _is_stale(table: Table, chain: Chain, counts: Transitions, level: float, tuning: Tuning) -> bool:
    if "values" not in table.fitted:
        return True
    *then, n_steps = table.fitted["fitted_to"]
    changed = then != [level, len(counts.keys), len(counts.onward), chain.n_tried]
    return changed or not 1 <= counts.n_steps / n_steps < tuning.refit_growth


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
    earlier = np.interp((1 - record.tuning.recent_share) * counts.n_steps, *history.T)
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
