"""Serves a simulator's own generator from standard normals, which a proposal can tilt. See `SimulatorNoise`."""
