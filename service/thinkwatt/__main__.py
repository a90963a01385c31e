from thinkwatt.cli.main import main

main()
