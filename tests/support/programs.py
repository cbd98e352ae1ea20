"""System programs, and the command line, as tests need them."""

import os
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

NODE_FOLDER = Path(__file__).parent.parent / "node"
CHARGETWIN = (sys.executable, "-m", "chargetwin")


def program(*names):
    """The path of the first of these that is installed. Without any, the test skips."""
    for name in names:
        if path := shutil.which(name):
            return path
    pytest.skip(f"needs {names[0]}, which is not installed")


def node(package):
    """The path of Node, if it and one of the packages in tests/node are installed."""
    path = program("node")
    if not (NODE_FOLDER / "node_modules" / package).is_dir():
        pytest.skip(f"needs {package}: run `make install` with npm on the path")
    return path


def chargetwin(*arguments, cwd=None, env=None, timeout=300):
    """Run the command as a user does."""
    return subprocess.run(
        [*CHARGETWIN, *map(str, arguments)],
        cwd=cwd,
        env=os.environ | {"COLUMNS": "200"} | (env or {}),
        capture_output=True,
        text=True,
        timeout=timeout,
    )


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, timeout_s=60):
    """Poll until `condition` gives something true, and return that."""
    deadline = time.monotonic() + timeout_s
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return found
