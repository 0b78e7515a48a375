"""`python -m jaxvr`."""

import sys

from jaxvr._cli.main import main

sys.exit(main())
