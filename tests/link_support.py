"""Running `link` in this process."""

import contextlib
import io
import json

from airfl_lightning.cli.main import main

SPACED = f"--model.channel.distances_m={list(range(50, 501, 50))}"


def link(*flags):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main(["link", *map(str, flags), "--json"]) == 0
    return json.loads(output.getvalue(), parse_constant=int)  # which refuses NaN and Infinity


def standard_error(result):
    return (result["divergence_high"] - result["divergence"]) / 1.96
