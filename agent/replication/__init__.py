"""The replication protocol: groups, sending, applying and resync. It has no sockets, threads or clocks of its own."""
