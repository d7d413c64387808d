"""Fuzz targets: functions of bytes that raise only for a fault. See docs/evidence/assurance.md."""
