from pmud.cli import main

main()
