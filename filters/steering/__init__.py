"""Steering changes a wish so that a drone gets on. It promises nothing: the guard comes last."""
