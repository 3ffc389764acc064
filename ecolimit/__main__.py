from ecolimit.cli import main

main()
