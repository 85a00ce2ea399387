"""The C data path and every ioctl and mount. Internal; the command line is the interface."""
