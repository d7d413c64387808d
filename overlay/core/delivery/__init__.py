"""Delivers each message once, whole and fresh, whichever paths carry it."""
