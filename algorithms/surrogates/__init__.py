"""Cheap models of a simulator. They guide proposals, and no estimate reads them."""
