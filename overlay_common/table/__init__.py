"""Reads tables as people, loggers and spreadsheets write them."""
