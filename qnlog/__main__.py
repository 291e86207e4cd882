from qnlog.cli import main

main()
