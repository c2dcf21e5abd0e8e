"""The `fieldmesh` command: arguments and printing only."""
