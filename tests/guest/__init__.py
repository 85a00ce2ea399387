"""volrep on Debian's own kernel, systemd and udev, in an emulated machine: `make guest`."""
