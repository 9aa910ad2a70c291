import warnings
from concurrent.futures import ProcessPoolExecutor

import pytest


def _start():
    from devices import stand_in

    stand_in.install()
    warnings.simplefilter("ignore")


@pytest.fixture(scope="package")
def with_stand_in():
    """Calls an importable function in a process that has the stand-in. It must return no tensor of that device."""
    from forks import CONTEXT

    with ProcessPoolExecutor(1, CONTEXT, _start) as process:
        yield lambda function, *args, **kwargs: process.submit(function, *args, **kwargs).result(timeout=300)
