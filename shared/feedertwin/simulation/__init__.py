"""Example and synthetic feeders, and the telemetry that they would send."""
