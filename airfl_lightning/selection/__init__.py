"""Who takes part in a round. No Lightning."""

from airfl_lightning.base.federation import Cohort
from airfl_lightning.selection.base import Selection, View
from airfl_lightning.selection.builtin import BestChannel, NormProportional, RoundRobin, Uniform

__all__ = ["BestChannel", "Cohort", "NormProportional", "RoundRobin", "Selection", "Uniform", "View"]
