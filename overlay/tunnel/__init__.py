"""Carries other programs' traffic, through the public methods of `Node` alone."""
