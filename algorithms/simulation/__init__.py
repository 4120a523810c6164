"""Running whole episodes on any kind of environment."""
