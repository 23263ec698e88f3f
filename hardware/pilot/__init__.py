"""The pilot, which flies and watches the swarm from a process of its own."""
