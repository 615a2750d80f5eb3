from pdcd.cli import main

main()
