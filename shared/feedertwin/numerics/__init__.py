"""Compiled block-sparse linear algebra. Nothing here knows about power systems."""
