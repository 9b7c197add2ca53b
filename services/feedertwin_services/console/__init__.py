"""The web console, and the same views as one file."""
