"""TopologyService: models, switches and taps."""
