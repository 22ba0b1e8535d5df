"""``python -m hdsa_fe`` is the hdsa-fe command."""

import sys

from hdsa_fe.cli.main import main

sys.exit(main())
