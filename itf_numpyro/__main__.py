from itf_numpyro.cli import main

raise SystemExit(main())
