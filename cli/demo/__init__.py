"""`volrep demo`."""
