"""What every layer uses: arrays of either device, checks of arguments, and the machine's resources."""
