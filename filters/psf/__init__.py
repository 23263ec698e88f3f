"""The predictive safety filter: each drone's problem, and the solvers for it."""
