from stillwake.cli import main

main()
