"""Pictures of a flight. Nothing here needs a display, except showing a window."""
