"""MonitorService: telemetry in, snapshots and events out."""
