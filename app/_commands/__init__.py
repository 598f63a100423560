"""One module a command. Each has `arguments(parser)` and `main(args) -> exit status`.

A module's first docstring line is its help. Heavy imports stay inside `main`, so that `--help` is quick.
"""
