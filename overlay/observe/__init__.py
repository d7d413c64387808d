"""What an operator sees of a node: logs, events, status, metrics and the admin socket."""
