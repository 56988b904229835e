"""Nearest-neighbour search under any l_p norm and any Schatten-p matrix norm."""

__version__ = "0.1.0"
