# Four drones around the start of the paper's arena, in crazyswarm2's format.
fileversion: 3
robots:
  cf1:
    enabled: true
    uri: radio://0/80/2M/E7E7E7E701
    initial_position: [-2.5, 0.0, 0.0]
    type: marked
  cf2:
    enabled: true
    uri: radio://0/80/2M/E7E7E7E702
    initial_position: [-3.0, 0.5, 0.0]
    type: marked
  cf3:
    enabled: true
    uri: radio://0/80/2M/E7E7E7E703
    initial_position: [-3.5, 0.0, 0.0]
    type: marked
  cf4:
    enabled: true
    uri: radio://0/80/2M/E7E7E7E704
    initial_position: [-3.0, -0.5, 0.0]
    type: marked
robot_types:
  marked:
    motion_capture:
      tracking: vendor
    firmware_params:
      ctrlMel:
        mass: 0.029  # weigh yours, markers included
all:
  firmware_params:
    locSrv:
      extPosStdDev: 1e-3
