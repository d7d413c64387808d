"""The local socket through which `overlay status` and its kin reach a running node."""
