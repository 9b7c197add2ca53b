"""The entry points that join estimation and diagnosis, and their results."""
