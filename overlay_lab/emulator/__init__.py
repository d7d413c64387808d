"""An emulated link between real sockets, and the commands `emulate` and `trace`."""
