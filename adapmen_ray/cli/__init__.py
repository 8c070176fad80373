"""This is the `adapmen` command. Each module imports what is heavy only when it runs, so that --help is quick."""
