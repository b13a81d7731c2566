from mzloom.cli import main

main()
