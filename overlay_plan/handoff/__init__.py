"""Where and when a train changes access point, and where access points should stand."""
