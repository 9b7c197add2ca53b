"""LoadEstimatorService: the typical demand, adjusted to the live meters."""
