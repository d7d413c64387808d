"""A node's status, and the server that shows it. This file and `snapshot` load no web stack."""
