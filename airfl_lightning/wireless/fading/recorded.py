import hashlib
import math
import os
import warnings
import zlib
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from airfl_lightning.base.checks import suggestion
from airfl_lightning.errors import InputError, first_line
from airfl_lightning.wireless.fading.base import Fading, FadingLaw, Site

_NAMES = ("true", "estimates")
_AXES = (
    ("clients", "data.num_clients"),
    ("sub-channels", "model.channel.subchannels"),
    ("antennas", "model.channel.antennas"),
)
# Wide enough for a short recording, and narrow enough to catch a forgotten factor of 2.
_MEAN_POWERS = 2 / 3, 3 / 2
_NOTABLE_POWER_ERROR = 0.05


class Recorded(FadingLaw):
    """Small-scale fading from a file; the path loss applies on top. Round t takes row (t − 1) mod T.

    Schemes design for Rayleigh fading at ``model.channel.rho``, and claim nothing.

    Args:
        path: An .npz with ``true``, complex [T, K], [T, K, S] or [T, K, S, M] of mean power 1, and perhaps
            ``estimates`` like it. Without those, ĥ = ρ h + √(1 − ρ²) n with n ~ CN(0, 1).
    """

    mismatch = "A recorded channel need not follow the model that the closed forms assume."
    round_correlation = 1.0

    def __init__(self, path: str) -> None:
        self.path = os.fspath(path)

    def prepare(self, site: Site) -> None:
        self.site = site
        arrays = self._read()
        if "estimates" in arrays and arrays["estimates"].shape != arrays["true"].shape:
            shapes = [list(arrays[name].shape) for name in _NAMES]
            raise self._refusal(f"`true` has the shape {shapes[0]} and `estimates` {shapes[1]}, but they must agree")
        self._arrays = {name: self._checked(name, array) for name, array in arrays.items()}
        self.period = len(arrays["true"])
        digest = hashlib.sha256()
        for array in self._arrays.values():
            digest.update(f"{array.dtype}{array.shape}".encode())
            digest.update(array.data)
        self.checksum = digest.hexdigest()

    def fade(self, round_index: int, clients: np.ndarray) -> Fading:
        row = (round_index - 1) % len(self._arrays["true"])
        true, *estimates = (array[row, clients].astype(complex) for array in self._arrays.values())
        if estimates:
            return Fading(true, estimates[0])
        errors = self.site.normal_pairs(self.site.generator(round_index), len(clients))[0]
        return Fading(true, self.site.add_error(true, errors, clients))

    def mean_factors(self) -> np.ndarray:
        """With recorded estimates, each client's least-squares factor from ĥ to h."""
        if "estimates" not in self._arrays:
            return self.site.rho
        true, estimates = (array.view(array.real.dtype) for array in self._arrays.values())
        overlap, power = (np.einsum("tksm,tksm->k", each, estimates, dtype=float) for each in (true, estimates))
        return overlap / np.maximum(power, np.finfo(float).tiny)

    def _read(self) -> dict[str, np.ndarray]:
        try:
            with Path(self.path).expanduser().open("rb") as file:
                archive = np.load(file)
                found = getattr(archive, "files", [])
                arrays = {name: archive[name] for name in _NAMES if name in found}
        except (OSError, ValueError, EOFError, BadZipFile, zlib.error) as error:
            reason = error.strerror if isinstance(error, OSError) else None
            raise self._refusal(
                f"it cannot be read as an .npz of plain arrays ({reason or first_line(error)})"
            ) from error
        if "true" not in arrays:
            raise self._refusal(f"it must be an .npz with an array `true`, and it has {', '.join(found) or 'no names'}")
        for name in found:
            if "estimates" not in arrays and (hint := suggestion(name, ["estimates"])):
                raise self._refusal(f"its array `{name}` would be ignored.{hint}")
        return arrays

    def _checked(self, name: str, array: np.ndarray) -> np.ndarray:
        """The array as [T, K, S, M]."""
        shape = list(array.shape)
        if array.dtype.kind != "c":
            raise self._refusal(f"`{name}` has the type {array.dtype}, and must be complex")
        if not 2 <= array.ndim <= 4 or not array.size:
            raise self._refusal(f"`{name}` has the shape {shape}, and must be [T, K], [T, K, S] or [T, K, S, M]")
        array = np.ascontiguousarray(array, array.dtype.newbyteorder("=")).reshape(shape + [1] * (4 - array.ndim))
        for size, wanted, (axis, key) in zip(array.shape[1:], self.site.shape(len(self.site.rho)), _AXES, strict=True):
            if size != wanted:
                raise self._refusal(
                    f"`{name}` has the shape {shape}, read as [rounds, clients, sub-channels, antennas]. "
                    f"Its number of {axis} is {size}, but {key} = {wanted}"
                )
        if not np.isfinite(array).all():
            raise self._refusal(f"`{name}` has values that are not finite")
        power = np.square(np.abs(array), dtype=float).mean()
        if not _MEAN_POWERS[0] <= power <= _MEAN_POWERS[1]:
            raise self._refusal(f"`{name}` has the mean power {power:.3g}. Scale it to 1: the path loss applies on top")
        if abs(power - 1) > max(_NOTABLE_POWER_ERROR, 4 / math.sqrt(array.size)):  # four standard errors of Rayleigh's
            warnings.warn(
                f"`{name}` in {self.path} has the mean power {power:.3g}, and is used as it is. Schemes design for 1, "
                f"so they misjudge it by {10 * math.log10(power):+.1f} dB. Divide it by {math.sqrt(power):.4g}, "
                "unless that is intended.",
                stacklevel=1,
            )
        return array

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"model.channel.fading.path = {self.path} is refused: {reason}")
