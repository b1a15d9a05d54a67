"""What the commands share: names, flags, building from options, devices and run folders."""
