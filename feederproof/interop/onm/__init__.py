"""PowerModelsONM's settings, events and robust partitions."""
