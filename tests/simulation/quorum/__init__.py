"""Runs the metadata core, unchanged, on a simulated network, disk and clock."""
