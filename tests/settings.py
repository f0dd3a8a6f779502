"""The process-wide settings that no call may change."""

import pickle
from contextlib import contextmanager

import numpy as np
from threadpoolctl import ThreadpoolController


@contextmanager
def settings_kept():
    """Only the libraries loaded so far count: asking MKL for its threads loads another."""
    libraries = ThreadpoolController().lib_controllers

    def read():
        random_state = pickle.dumps(np.random.get_state())  # noqa: NPY002
        return [library.num_threads for library in libraries], random_state

    before = read()
    yield
    assert read() == before
