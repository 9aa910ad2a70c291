import pytest
from jsonargparse import ArgumentParser

from airfl_lightning.adapters.jsonargparse import all_causes, is_the_parsers
from airfl_lightning.errors import InputError
from airfl_lightning.wireless import Pilots


def test_the_error_of_a_unions_last_member_is_found_among_the_parsers_own():
    parser = ArgumentParser(exit_on_error=False)
    parser.add_argument("--rho", type=float | list[float] | Pilots)
    config = parser.parse_args(["--rho=Pilots", "--rho.symbols=0"])
    with pytest.raises(ValueError, match="Union subtypes") as caught:
        parser.instantiate(config)
    assert [type(cause) for cause in all_causes(caught.value) if not is_the_parsers(cause)] == [InputError]
