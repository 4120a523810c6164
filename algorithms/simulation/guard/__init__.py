"""Environments in processes of their own, which may hang or die."""
