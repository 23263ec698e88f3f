"""Errors, validation, compilation and geometry. Nothing here knows of drones."""
