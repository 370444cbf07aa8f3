"""Kernels, their cache, devices and 64-bit floats: all that is about JAX and not mathematics."""
