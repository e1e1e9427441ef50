"""Judge a plan in AC and in OpenDSS. Nothing here is shared with the optimiser's models."""
