"""One module for each group of commands, whose docstring is the group's heading in the help.

Heavy imports go inside a command's function, so that `--help` stays quick and no command waits for another's libraries.
"""
