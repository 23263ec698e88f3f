"""One process for each drone, talking over Zenoh. docs/swarm.md describes the protocol."""
