"""How late polls reach a fleet while clients read the pages of its wayside."""
