"""PowerModelsDistribution's ENGINEERING model, as JSON."""
