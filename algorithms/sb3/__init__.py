"""What makes an estimator a Stable-Baselines3 model: its arguments, saving, callbacks and progress."""
