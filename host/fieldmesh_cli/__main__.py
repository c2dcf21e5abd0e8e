from fieldmesh_cli.main import main

main()
