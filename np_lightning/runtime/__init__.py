"""Where a calibration runs: the processes, the device, and what differs between Lightning's packages."""
