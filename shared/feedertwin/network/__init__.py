"""The feeder as users describe it, and the arrays that the analyses work on."""
