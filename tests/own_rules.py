"""Selection rules as users write them. The tests name them by class path."""

import numpy as np

from airfl_lightning.selection import Cohort, Selection


class Fixed(Selection):
    def __init__(self, clients: tuple[int, ...] = ()):
        self.clients = clients

    def choose(self, view):
        return Cohort(self.clients)


class Fickle(Selection):
    """A random number of clients, perhaps none."""

    def choose(self, view):
        return Cohort(view.generator.permutation(view.link.num_clients)[: view.generator.integers(view.count + 1)])


class FirstSubchannel(Selection):
    reads = ("estimates",)

    def choose(self, view):
        return Cohort(np.argsort(-abs(view.estimates[:, 0, 0]))[: view.count])


class ReadsEnergyLate(Selection):
    def choose(self, view):
        return Cohort([view.energy_j.argmin() if view.round_index > 12 else 0])


class Rests(Selection):
    """Nobody sends in the odd rounds."""

    def choose(self, view):
        return Cohort([] if view.round_index % 2 else [0, 1])
