"""The part that runs on Ray: the scheduler, the actors that estimate, and the studies."""
