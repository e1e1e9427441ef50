"""OpenDSS: the engine parses and judges; we filter what it is given."""
