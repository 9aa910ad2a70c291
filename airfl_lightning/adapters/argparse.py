"""Two things that argparse has no public way to ask for."""

import argparse
import re
from typing import Any


class ArgumentParser(argparse.ArgumentParser):
    """Reads -1e2 as a number, and lists its flags."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._negative_number_matcher = re.compile(r"-\.?\d")

    @property
    def flags(self) -> list[str]:
        return list(self._option_string_actions)
