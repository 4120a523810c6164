"""Cheap models of a simulator. They guide proposals, and an estimate reads one only as a control variate."""
