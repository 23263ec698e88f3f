"""The environments. Each presents one ``Simulation`` through the API of another library."""
