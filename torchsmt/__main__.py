"""`python -m torchsmt`"""

from torchsmt.cli.main import main

raise SystemExit(main())
