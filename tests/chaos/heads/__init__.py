"""Several heads that read and write the same blocks under faults. What they are told must be linearizable."""
