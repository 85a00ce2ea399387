"""The data stream: groups, sending, applying and catching up. No sockets, threads or clocks."""
