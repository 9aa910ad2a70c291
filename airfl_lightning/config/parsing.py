"""The steps that the parsers of ``fit`` and ``link`` share, with their errors in words. No Lightning."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace
from omegaconf.errors import OmegaConfBaseException

from airfl_lightning.base.user_errors import causes, quote, users_line
from airfl_lightning.config.classes import DEFAULT_CLASSES
from airfl_lightning.config.messages import explain
from airfl_lightning.errors import InputError

PARSER_OPTIONS: dict[str, Any] = {"parser_mode": "omegaconf+", "exit_on_error": False, "allow_abbrev": False}


@contextmanager
def explaining(parser: ArgumentParser) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, ArgumentError | OmegaConfBaseException) or users_line(error):
            raise explain(error, parser) from error
        raise


def as_plain_data(parser: ArgumentParser, config: Namespace, nested_keys: Iterable[str]) -> dict[str, Any]:
    """The resolved configuration. The parser lets a group or a class be null, which is refused here."""
    for key in nested_keys:
        if not isinstance(config[key], Namespace):
            wanted = "name a class" if key in DEFAULT_CLASSES else "hold keys and values"
            raise InputError(f"{key} = {config[key]} is refused: it must {wanted}")
    return yaml.safe_load(parser.dump(config, skip_unset=False, skip_validation=True))


def instantiate(parser: ArgumentParser, config: Namespace) -> Namespace:
    try:
        return parser.instantiate(config)
    except Exception as error:
        chain = list(causes(error))
        if refusal := next((cause for cause in chain if isinstance(cause, InputError)), None):
            raise refusal from None
        cause = next(filter(users_line, chain), chain[-1])
        raise InputError(f"A class in the configuration could not be built: {quote(cause)}") from error
