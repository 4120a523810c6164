"""Helpers that the problems and the estimators share."""
