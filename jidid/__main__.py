from jidid.cli import main

main()
