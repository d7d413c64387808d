"""Relaying between trains, measured on real sockets in network namespaces."""
