"""Argument parsing and messages. Each command is a module with ``main(arguments) -> exit status``."""
