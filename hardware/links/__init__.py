"""The links to the lab's devices: the drones, motion capture and the ground robot."""
