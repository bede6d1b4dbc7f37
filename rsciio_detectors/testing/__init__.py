"""The conformance suite: what every plugin must do. It needs pytest.

A test module defines the fixture ``example``, which writes a small file into a folder of its own
and returns an `Example`. It then derives a class from the checks that apply::

    class TestConformance(FileChecks, StackChecks, EventChecks):
        pass
"""

import pytest

for _module in ("events", "files", "stacks", "truncated"):
    pytest.register_assert_rewrite(f"{__name__}.{_module}")

from .events import EventChecks  # noqa: E402
from .example import Example  # noqa: E402
from .files import FileChecks  # noqa: E402
from .stacks import StackChecks  # noqa: E402

__all__ = ["EventChecks", "Example", "FileChecks", "StackChecks"]
