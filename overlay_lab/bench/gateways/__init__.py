"""Redis, gateways, the control server and trains, all on one machine."""
