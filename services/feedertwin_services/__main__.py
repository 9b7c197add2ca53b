import sys

from feedertwin_services.cli import main

sys.exit(main())
