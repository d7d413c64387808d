"""What tests/docs does not run, and why. Every other example is run, so a new one needs a place."""

# Command lines, by a pattern for their start. Those of the project are still parsed.
LINES = {
    r"ip |iw |nft |sysctl ": "changes the host's network",
    r"ping ": "sends to another host",
    r"systemctl |systemd-sysusers|install |cp deploy/": "changes the host, as root",
    r"pip |python3 -m venv |\. .*activate": "installs; only the names of the extras are checked",
    r"make |pytest ": "runs the demo, or these tests",
    r"python (scripts/|-m tests.fuzz )": "takes minutes",
    r"sed -i ": "rewrites a page",
    r"cat |jq |sleep |cp configs/adhoc/": "is no program of this project",
    r"tshark ": "needs a capture; tests/observe/control/test_dissector.py makes one",
    r"cc |\./vobc |irtt ": "has fixed ports; tests/tunnel/test_command.py runs it on free ones",
    r"(server|vobc)-app |overlay (run|gateway) ": "runs until it is stopped",
    r"overlay (status|ping|disable|enable|events) ": "needs a running node, as in tests/control",
    r"overlay-lab (emulate|switchover-wayside) ": "runs until it is stopped",
    r"overlay-lab (bench|demo|gateways|overhead|switchover)\b": "measures in real time",
    r"overlay-lab (chain|ride|simulate)\b": "simulates for many seconds",
    r"overlay-plan policy --snr-log": "takes seconds, and the page shows only the start of its log",
    r"overlay-plan fit corridor.csv": "needs a public survey; tests/plan/test_fit.py fits it",
}

# Blocks that another test runs: by page and language, how many there are, and that test's file.
BLOCKS = {
    ("README.md", "python"): (1, "docs/test_programs.py"),
    ("adhoc.md", "python"): (1, "docs/test_programs.py"),
    ("api.md", "python"): (2, "docs/test_programs.py"),
    ("handoff.md", "python"): (1, "docs/test_programs.py"),
    ("service.md", "python"): (1, "docs/test_programs.py"),
    ("spool.md", "python"): (1, "docs/test_programs.py"),
    ("blocking.md", "python"): (2, "tunnel/test_blocking.py"),
    ("configuration.md", "toml"): (1, "fleet/test_config.py"),
    ("testing.md", "python"): (4, "kit/test_pages.py"),
    ("tunnel.md", "c"): (1, "tunnel/test_command.py"),
    ("tunnel.md", "python"): (1, "tunnel/test_command.py"),
    ("tunnel.md", "toml"): (4, "tunnel/test_command.py"),
    ("tutorial.md", "python"): (5, "kit/test_pages.py"),
}

# Output, byte layouts, diagrams, and lines for other programs' files.
LANGUAGES = {"text", "mermaid"}
