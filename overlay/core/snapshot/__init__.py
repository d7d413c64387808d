"""The format in which an engine passes its state to the process that takes over from it."""
