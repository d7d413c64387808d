"""What planning refuses."""


class PlanError(ValueError):
    """Input that cannot be used. The message gives the file, the place and a fix."""
