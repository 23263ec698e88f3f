"""The one batched simulation: its step, its resets, its infos and its saved state."""
