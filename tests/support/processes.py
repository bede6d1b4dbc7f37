"""Running a program, or a file of tests, in a process with settings of its own."""

import os
import subprocess
import sys

_LONGEST_RUN = 1800
"""Seconds. It only ends a run that hangs, so it leaves room for a slow and busy machine."""


def run_isolated(command, home):
    """Run a command offscreen in the folder `home`, where HyperSpyUI then keeps its settings."""
    environment = os.environ | dict.fromkeys(("HOME", "XDG_CONFIG_HOME"), str(home))
    environment |= {"QT_QPA_PLATFORM": "offscreen", "QT_API": "pyqt5"}
    # It may ask for parallel workers, which would overwrite each other's settings.
    environment.pop("PYTEST_ADDOPTS", None)
    return subprocess.run(
        command, cwd=home, env=environment, capture_output=True, text=True, timeout=_LONGEST_RUN
    )


def assert_tests_pass(path, home):
    """Run the tests of a file one after another, and return what pytest has printed."""
    # Other libraries' warnings would fill the report of a failure.
    flags = ["--quiet", "--tb=short", "--disable-warnings", "-p", "no:cacheprovider"]
    result = run_isolated([sys.executable, "-m", "pytest", *flags, str(path)], home)
    assert result.returncode == 0, result.stdout[-8000:] + result.stderr[-2000:]
    return result.stdout
