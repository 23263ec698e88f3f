"""Timings and long campaigns. ``python -m benchmarks`` runs them."""
