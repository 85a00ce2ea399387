"""The node: storage, replication, metadata and networking. Internal; the command line is the interface."""
