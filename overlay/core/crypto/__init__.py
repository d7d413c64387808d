"""Certificates, key agreement, encryption and replay protection."""
