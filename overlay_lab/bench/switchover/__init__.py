"""The switchover experiment: how long a join takes, and what a cut costs in delivery."""
