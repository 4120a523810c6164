"""How it fails: recorded failures, their modes, replay, plots and the report."""
