"""Laying out a mission: the forest, the target's path, the starts and the communication graph."""
