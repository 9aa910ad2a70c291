"""The argument parser of the commands that have no LightningCLI."""

import re
from typing import Any, NoReturn

from airfl_lightning.adapters.argparse import ArgumentParser
from airfl_lightning.base.checks import suggestion
from airfl_lightning.errors import InputError


class Parser(ArgumentParser):
    """Refuses in one line, suggests the nearest flag, and reads -1e2 as a number."""

    def __init__(self, command: str, description: str, **options: Any) -> None:
        super().__init__(prog=f"airfl {command}", description=description, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments: (--[^\s=]+)", message):
            message = f"{unknown[1]} is not a flag.{suggestion(unknown[1], self.flags)}"
        raise InputError(message)
