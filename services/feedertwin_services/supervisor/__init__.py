"""Starts the platform's processes, starts again those that die, and leaves none behind."""
