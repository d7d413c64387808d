"""A wayside is replaced, killed or left behind, while its trains talk to it."""
