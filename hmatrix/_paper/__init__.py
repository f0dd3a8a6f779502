"""The experiment of Angleitner, Faustmann and Melenk, behind ``hmatrix paper``."""

from hmatrix._paper.experiment import run

__all__ = ["run"]
