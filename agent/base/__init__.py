"""What every layer uses: errors, names, units, clocks, logging, the state directory and settings."""
