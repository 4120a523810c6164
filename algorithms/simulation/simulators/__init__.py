"""One small interface over plain, batched and vector environments."""
