"""The *ground*: the background colour that shows through the transparent parts of a data set's images.

It must be one colour for all. A ground that is chosen for each image would tell the network about the picture.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PIL import Image

from airfl_lightning.data.arrays import Arrays, Colour

_WHITE, _BLACK, _GREY = (255, 255, 255), (0, 0, 0), (128, 128, 128)


def on_one_ground(read: Callable[["Ground"], Arrays], wanted: Colour | None) -> Arrays:
    """Call ``read`` so that all images get the same ground, which is ``wanted`` if that is given.

    It is called a second time if the grounds that suit the single images differ, from each other or from ``wanted``.
    """
    raw = read(own := Ground())
    if len(grounds := own.shown | ({wanted} if wanted else set())) <= 1:
        return replace(raw, ground=next(iter(grounds), None))
    del raw
    colour = wanted or min((_WHITE, _BLACK, _GREY), key=own.hidden_by.__getitem__)
    return replace(read(Ground(colour)), ground=colour)


class Ground:
    """Puts images on this colour. Without one, each gets the ground that suits it, and the choices are noted.

    Attributes:
        shown: The plain grounds that the images have got.
        hidden_by: For white, black and grey, the number of pictures that would be hard to see on it.
    """

    def __init__(self, colour: Colour | None = None) -> None:
        self._colour = colour
        self.shown: set[Colour] = set()
        self.hidden_by: Counter[Colour] = Counter()

    def under(self, image: Image.Image) -> Image.Image:
        """Put the ground under an RGBA image, so that its alpha channel may be dropped."""
        colour = self._colour or self._choose(image)
        return Image.alpha_composite(Image.new("RGBA", image.size, colour), image) if colour else image

    def _choose(self, image: Image.Image) -> Colour | None:
        """A ground for this image alone.

        None keeps the colours that its transparent pixels store. That will do unless the picture has that colour too.
        """
        colours, opacity = np.split(np.asarray(image, np.int16).reshape(-1, 4), [3], axis=1)
        if opacity.min() == 255:
            return None
        is_picture = opacity[:, 0] > opacity.min()
        stored, picture = colours[opacity.argmin()], colours[is_picture]
        self.hidden_by.update(each for each in (_WHITE, _BLACK, _GREY) if _hides(np.array(each), picture))
        if _hides(stored, picture):
            self.shown.add(colour := _WHITE if stored.mean() < 128 else _BLACK)
            return colour
        if opacity.min() == 0 and (colours[~is_picture] == stored).all():  # and not a photo behind a mask
            red, green, blue = stored.tolist()
            self.shown.add((red, green, blue))
        return None


def _hides(ground: np.ndarray, picture: np.ndarray) -> bool:
    """Whether a quarter of the picture's pixels [P, 3] are near this colour."""
    return len(picture) > 0 and bool((np.abs(picture - ground).max(1) < 32).mean() >= 0.25)
