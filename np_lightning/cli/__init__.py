"""The command line: arguments in, text out. A module per command, imported only when it runs."""
