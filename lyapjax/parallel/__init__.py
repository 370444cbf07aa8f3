"""Sharing independent tasks among this machine's devices, or among a Dask cluster's workers."""
