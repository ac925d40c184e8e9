"""The `distl1` command, one module for each subcommand."""
