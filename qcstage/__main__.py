from qcstage.cli import main

main()
