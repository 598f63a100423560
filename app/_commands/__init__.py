"""One module a command. Each has `arguments(parser)` and `main(args) -> exit status`.

A command is listed in `peerwatt._cli.COMMANDS`, and its module's docstring heads its own `--help`. It gets
`--json` for free, answers through `peerwatt._console.show`, and raises `InputError` on bad input. Heavy
imports stay inside `main`, so that `--help` is quick.
"""
