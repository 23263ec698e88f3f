"""The guard: all that the proof in docs/filter.md covers, and nothing else."""
