"""``rsciio-detectors convert``: one file, or thousands into a folder."""

import argparse
import sys
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from ..conversion.batch import Batch, Reporter
from ..conversion.jobs import Request
from .flags import reader_options, writer_options
from .reporting import run_and_report, say


def run(parsed: argparse.Namespace) -> bool:
    """Convert each file, and go on after one that fails. Return whether all succeeded."""
    request = Request(
        parsed.output,
        parsed.to,
        parsed.overwrite,
        parsed.skip_existing,
        reader_options(parsed),
        writer_options(parsed),
    )
    reporter = Reporter(
        attempt=run_and_report,
        show_path=lambda path: say(path, sys.stdout),
        show_summary=lambda summary: say(summary, sys.stderr),
    )
    batch = Batch(parsed.files, request, reporter)
    with _connect(parsed.scheduler) as client:
        return batch.run(client)


def _connect(address: str | None) -> AbstractContextManager[Any]:
    """Return a client of the dask scheduler at an address, if there is one."""
    if address is None:
        return nullcontext()
    if not address:  # for which dask would start a cluster of its own
        raise ValueError("--scheduler needs an address, such as tcp://scheduler:8786")
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            '--scheduler needs dask.distributed: pip install "dask[distributed]"'
        ) from None
    client: AbstractContextManager[Any] = Client(address, set_as_default=False)
    return client
