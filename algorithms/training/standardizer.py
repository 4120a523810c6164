"""The scaling of the networks' inputs."""

from typing import Any

import numpy as np
import torch as th
from torch import nn

from algorithms.run.episodes import N_EXTRA_COLUMNS, STEP_COLUMN

STANDARDIZER_ROWS = 2_048  # of each batch; enough for a mean and a spread
INPUT_GAIN = 1.5  # the ideal proposal turns between modes within a fraction of the states' spread
RANGE_IN_SPREADS = 8.0  # a floor under the spread, so that a rarely set flag is no huge input
OUTLIER_RATIO = 8.0  # largest deviation over the 98th percentile's that marks heavy tails; a normal has 1.5
TAIL_RATIO = 100.0  # the 98th percentile's deviation over the median's that does; a normal has 3.5
NOT_FINITE_INPUT = 8.0  # for infinity, and negated for NaN: beyond all usual inputs, yet harmless

# Far from overflow, in float32 and when squared.
MAX_FEATURE = 1e6
MAX_STATE = 1e150


class Standardizer(nn.Module):
    """Centres and scales states by the running statistics of all those seen.

    A heavy-tailed column is first compressed by asinh, since its outliers would flatten all its other values.
    """

    count: th.Tensor
    statistics: th.Tensor  # mean, variance, minimum, maximum
    transform: th.Tensor  # centre, gain
    compression: th.Tensor  # centre and width of the asinh; a width of 0 leaves a column as it is
    relevance: th.Tensor  # a factor on each gain

    def __init__(self, n_columns: int, enabled: bool) -> None:
        super().__init__()
        self._enabled = enabled
        self.register_buffer("count", th.zeros((), dtype=th.float64))
        self.register_buffer("statistics", th.zeros(4, n_columns, dtype=th.float64))
        self.register_buffer("transform", th.zeros(2, n_columns, dtype=th.float64))
        self.register_buffer("compression", th.zeros(2, n_columns, dtype=th.float64))
        self.register_buffer("relevance", th.ones(n_columns, dtype=th.float64))
        if not enabled:
            self.transform[1, :-N_EXTRA_COLUMNS] = 1.0

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # Not in format version 1.
        state_dict.setdefault(f"{prefix}compression", th.zeros_like(self.compression))
        state_dict.setdefault(f"{prefix}relevance", th.ones_like(self.relevance))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    @property
    def sees_one_state(self) -> bool:
        """Whether every state so far was the same, so that all the features are zero."""
        return bool(self.count) and not self.transform[1].any()

    def update(self, states: np.ndarray, rng: np.random.Generator) -> None:
        if not self._enabled:
            return
        n_rows = STANDARDIZER_ROWS
        rows = _finite(states[rng.integers(len(states), size=n_rows)] if len(states) > n_rows else states)
        tells_time = _observation_tells_time(rows)
        restarted = self._find_heavy_tails(rows)
        rows = _compressed(rows, *self.compression.cpu().numpy())
        own = np.array([rows.mean(axis=0), rows.var(axis=0), rows.min(axis=0), rows.max(axis=0)])
        earlier = self.statistics.cpu().numpy() if self.count else np.repeat(rows[:1], 4, axis=0)
        mean, variance, low, high = np.where(restarted, own, earlier)
        self.count += 1
        share = 1 / float(self.count)
        shift = own[0] - mean
        variance = (1 - share) * (variance + share * shift**2) + share * own[1]
        mean = mean + share * shift
        low = np.minimum(low, own[2])
        high = np.maximum(high, own[3])
        spread = np.maximum(np.sqrt(variance), (high - low) / RANGE_IN_SPREADS)
        gain = np.divide(INPUT_GAIN, spread, out=np.zeros_like(spread), where=high > low)
        if tells_time:
            gain[STEP_COLUMN] = 0.0  # so that predict() needs no step count
        self.statistics.copy_(th.from_numpy(np.array([mean, variance, low, high])))
        self.transform.copy_(th.from_numpy(np.array([mean, gain * self.relevance.cpu().numpy()])))

    def _find_heavy_tails(self, rows: np.ndarray) -> np.ndarray:
        """Start compressing the columns that these rows show to need it, and say which they are."""
        compression = self.compression.cpu().numpy().copy()
        centre = np.median(rows, axis=0)
        usual, rare, largest = np.quantile(np.abs(rows - centre), (0.5, 0.98, 1.0), axis=0, method="higher")
        heavy = largest > OUTLIER_RATIO * rare
        heavy |= (usual > 0) & (rare > TAIL_RATIO * usual)
        heavy &= (rare > 0) & (compression[1] == 0)
        heavy[STEP_COLUMN] = False
        compression[:, heavy] = np.array([centre, np.where(usual > 0, 2 * usual, rare)])[:, heavy]
        self.compression.copy_(th.from_numpy(compression))
        return heavy

    def frozen(self) -> "FrozenStandardizer":
        return FrozenStandardizer(
            self.transform.cpu().numpy().copy(), self.compression.cpu().numpy().copy(), NOT_FINITE_INPUT
        )


class FrozenStandardizer:
    def __init__(self, transform: np.ndarray, compression: np.ndarray, not_finite: float) -> None:
        self._not_finite = not_finite
        self._centre, self._gain = transform[..., None]
        self._compression = compression if compression[1].any() else None

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """(..., n, columns) in float64 to (..., columns, n) in float32, centred before any digit is dropped."""
        if np.abs(states).max(initial=0.0) <= MAX_STATE:  # false for NaN too
            return self._scaled(states)
        features = self._scaled(np.nan_to_num(states).clip(-MAX_STATE, MAX_STATE))
        raw = states.swapaxes(-1, -2)
        stand_ins = np.where(raw > 0, self._not_finite, -self._not_finite).astype(np.float32)
        return np.where(np.isfinite(raw), features, stand_ins)

    def _scaled(self, states: np.ndarray) -> np.ndarray:
        if self._compression is not None:
            states = _compressed(states, *self._compression)
        features = np.subtract(states.swapaxes(-1, -2), self._centre, order="C") * self._gain
        return np.minimum(np.maximum(features, -MAX_FEATURE), MAX_FEATURE).astype(np.float32)


def _compressed(states: np.ndarray, centre: np.ndarray, width: np.ndarray) -> np.ndarray:
    heavy = width > 0
    states = states.copy()
    states[..., heavy] = np.arcsinh((states[..., heavy] - centre[heavy]) / width[heavy])
    return states


def _finite(rows: np.ndarray) -> np.ndarray:
    """With a column's other values in place of those that are missing or infinite."""
    finite = np.isfinite(rows)
    rows = rows.clip(-MAX_STATE, MAX_STATE)
    for column in np.flatnonzero(~finite.all(axis=0)):
        known = finite[:, column]
        rows[~known, column] = np.resize(rows[known, column], (~known).sum())
    return rows


def _observation_tells_time(rows: np.ndarray) -> bool:
    centred = rows - rows.mean(axis=0)
    steps = centred[:, STEP_COLUMN]
    observations = centred[:, :-N_EXTRA_COLUMNS]
    return bool(((steps @ observations) ** 2 > (1 - 1e-6) * (steps @ steps) * (observations**2).sum(axis=0)).any())
