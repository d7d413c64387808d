"""The speed and the accuracy of the planner's vector parabolic equation."""
