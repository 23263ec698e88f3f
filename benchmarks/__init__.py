"""Timings and long campaigns. ``python -m benchmarks`` runs them; docs/performance.md has results."""
