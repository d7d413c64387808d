"""Carries frames in QUIC datagrams. Only this folder imports aioquic."""
