"""When to hold two paths: the semi-Markov decision process of Zhu and others (2012)."""

from overlay_plan.handoff.policy.channels import Channels
from overlay_plan.handoff.policy.parameters import PolicyParameters
from overlay_plan.handoff.policy.table import policy_table

__all__ = ["Channels", "PolicyParameters", "policy_table"]
