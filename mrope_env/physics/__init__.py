"""Back ends. Each integrates the same reference, and they differ in how bodies follow it."""
