from sweepax.cli import main

main()
