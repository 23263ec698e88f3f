"""The one task: observations, rewards and endings, over arrays with axes (worlds, drones)."""
