"""What the process that `forks.py` copies does first, so that no copy has to."""

import gc

import own_classes  # noqa: F401
import support  # noqa: F401

import airfl_lightning.runs.fit  # noqa: F401
from airfl_lightning.config.parser import run_cli

run_cli("fit").parse([])
gc.freeze()
