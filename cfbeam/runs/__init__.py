"""What the two commands share: options, names, networks, folders and devices. Internal."""
