"""The process that holds the images, the rings and the frontends, so that I/O outlives the agent."""
