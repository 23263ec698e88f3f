"""Obstacle compression: the safe ellipses along the target's path, and agreeing on them."""
