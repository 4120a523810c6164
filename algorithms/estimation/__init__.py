"""From scores and log-weights to an estimate. Pure NumPy and SciPy, in float64."""
