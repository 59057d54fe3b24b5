import sys

from hpc_coarsen.cli import main

sys.exit(main())
