"""Moved to ``base.keys``."""

from airfl_lightning.base.keys import *  # noqa: F403
