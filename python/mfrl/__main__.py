from mfrl.cli import main

main()
