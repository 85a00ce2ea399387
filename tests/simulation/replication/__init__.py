"""A seeded simulator of replication. See docs/simulation.md."""
