"""Load, solve, validate, repair, write: what the commands and the Python calls do."""
