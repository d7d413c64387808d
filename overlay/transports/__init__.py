"""Transports send and receive datagrams, and know nothing of the frames inside."""
