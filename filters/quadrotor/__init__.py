"""The shield's parts: a quadrotor's model, the controller that saves it, and the check of a plan."""
