"""The shield's parts: a quadrotor's model, its backup controller, and the check of a plan."""
