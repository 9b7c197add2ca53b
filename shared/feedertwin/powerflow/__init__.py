"""Power flow: the voltages that given loads and generation produce."""
