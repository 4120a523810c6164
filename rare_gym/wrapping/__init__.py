"""An environment, its controller and a noise model as one problem."""
