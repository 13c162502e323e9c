import sys

from torchtimbre.cli import main

sys.exit(main())
