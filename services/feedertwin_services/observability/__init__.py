"""ObservabilityService: studies of a plan of meters."""
