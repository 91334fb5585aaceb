"""The command line."""

from jidid.cli.commands import app, main

__all__ = ["app", "main"]
