"""``python -m rsciio_detectors.cli``."""

import sys

from . import main

sys.exit(main())
