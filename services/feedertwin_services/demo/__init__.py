"""The simulated utility of `feedertwin demo`."""
