"""Measured signal: reading a survey, fitting models to it, and comparing two signals."""
