"""One command each, which measures and then rewrites its tables in docs/evidence."""
