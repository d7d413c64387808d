"""The `overlay` command. No other folder of the library imports click."""
