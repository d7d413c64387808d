"""The sections of a line, from a laser scan of it."""

from overlay_plan.line.cloud.cutting import Cut, cut_cloud
from overlay_plan.line.cloud.xyz import load_cloud

__all__ = ["Cut", "cut_cloud", "load_cloud"]
