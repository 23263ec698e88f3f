"""Steering changes a wish so that a drone makes progress. Safety rests on the guard after it."""
