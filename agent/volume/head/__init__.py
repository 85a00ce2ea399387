"""A head: a node whose frontends pass their requests on to the primary."""
