"""How applications reach a volume: as a file, a loop device or over NBD."""
