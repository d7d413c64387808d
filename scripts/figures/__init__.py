"""Measures the figures of docs/evidence/benchmarks.md, and writes them into that page."""
