"""What tests/docs does not run, and why. Every other example is run, so a new one needs a place."""

# Command lines, by a pattern for their start. Those of the project are still parsed.
LINES = {
    r"ip |iw |nft |sysctl ": "changes the host's network",
    r"ping ": "sends to another host",
    r"systemctl |systemd-sysusers|install |cp deploy/": "changes the host, as root",
    r"pip |python3 -m venv |\. .*activate": "installs; only the names of the extras are checked",
    r"make |pytest ": "runs the demo, or these tests",
    r"python (scripts/|-m tests.fuzz )": "takes minutes",
    r"cat |jq |sleep |cp configs/adhoc/": "is no program of this project",
    r"tshark ": "needs a capture; tests/deploy/test_dissector.py makes one",
    r"openssl (genpkey|req) ": "tests/cluster/test_failures.py runs it, and connects to Redis",
    r"cc |\./vobc ": "needs a running node, as in tests/c",
    r"(server|vobc)-app |overlay (run|gateway) ": "runs until it is stopped",
    r"overlay (status|ping|disable|enable|events) ": "needs a running node, as in tests/observe",
    r"overlay (expect|retire)-train ": "needs a running wayside, as in tests/observe",
    r"overlay-lab accept": "needs a second host or a recording, as in tests/lab/accept",
    r"overlay (attach|release) ": "needs a running train",
    r"overlay-lab (emulate|switchover-wayside) ": "runs until it is stopped",
    r"overlay-lab (bench|demo|gateways|overhead|switchover)\b": "measures in real time",
    r"overlay-lab (chain|day|early-join|ride|simulate)\b": "simulates for many seconds",
    r"overlay-plan policy --snr-log": "takes seconds, and the page shows only the start of its log",
    r"overlay-plan coverage --gtfs": "needs a published feed, as in tests/plan/timetable",
}

# Blocks that other tests run: by page and language, how many there are, and those tests' files.
BLOCKS = {
    ("README.md", "python"): (1, "docs/test_programs.py"),
    ("guide/api.md", "python"): (6, "docs/test_programs.py", "blocking/test_blocking.py"),
    ("guide/paths.md", "python"): (1, "docs/test_programs.py"),
    ("guide/paths.md", "sh"): (2, "tunnel/test_signal.py"),
    ("guide/relays.md", "python"): (2, "docs/test_programs.py"),
    ("guide/testing.md", "python"): (10, "testing/test_pages.py"),
    ("guide/tunnel.md", "toml"): (5, "tunnel/test_daemon.py"),
    ("operate/deploy.md", "python"): (1, "docs/test_programs.py"),
    ("reference/configuration.md", "toml"): (1, "config/test_config.py"),
}

# Output, byte layouts, diagrams, and lines for other programs' files.
LANGUAGES = {"text"}
