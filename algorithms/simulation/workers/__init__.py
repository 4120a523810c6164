"""Whole episodes on Ray workers."""
