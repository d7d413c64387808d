"""Trains on a planned line: the real overlay and polling, on links that follow the signal."""
