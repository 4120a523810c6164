"""The loop of a run with a surrogate: train on the model, and spend the simulator on fitting and correcting it."""
