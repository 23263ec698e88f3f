"""Flights through Crazyswarm2's own server and the real rclpy. ``make test-ros`` runs them."""
