"""The `overlay` command. Only this folder imports click."""
