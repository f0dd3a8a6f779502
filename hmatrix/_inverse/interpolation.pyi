"""Has no Python names: see interpolation.pxd."""
