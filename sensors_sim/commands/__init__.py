"""The subcommands. Each loads NumPy and the client only when it runs, so `--help` is quick."""
