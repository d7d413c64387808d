"""What the commands of the lab share: child processes, hosts, options and reports."""
