"""What both sides of a resync share: comparing blocks by digest, and finding those that a copy lacks."""
