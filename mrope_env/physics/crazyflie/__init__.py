"""A Crazyflie under its stock firmware: the one model that the back end and the emulator fly."""
