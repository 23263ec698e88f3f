"""The guard: the code that the proof in docs/proof.md covers, and its derivative."""
