"""One small interface over plain, batched and vector environments.

Episodes run in *waves*: up to `width` of them start together, and the wave lasts until all have ended.
So no episode is cut off or preferred for being short, and autoreset never touches one that counts.
"""
