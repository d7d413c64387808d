"""One way to a peer: its state, its timers, its address and its losses."""
