"""Saving, loading and pickling, all through one plain state of arrays and scalars."""

from hmatrix._persistence.persistent import Persistent, load
from hmatrix._persistence.state import State

__all__ = ["Persistent", "State", "load"]
