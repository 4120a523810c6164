"""A run and its file. Nothing here imports torch or unpickles."""
