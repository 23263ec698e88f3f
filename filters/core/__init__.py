"""Errors, validation, compilation and geometry, which the rest of the package builds on."""
