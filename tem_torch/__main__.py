from tem_torch.cli import main

raise SystemExit(main())
