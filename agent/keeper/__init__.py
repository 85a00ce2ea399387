"""The process that holds the images, the rings and the doors, so that I/O outlives the agent."""
