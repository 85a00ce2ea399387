"""The `volrep` command. Its commands, flags, JSON and exit codes are public; these modules are not."""
