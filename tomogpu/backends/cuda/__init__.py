"""The ``cuda`` backend: raw kernels, launched through CuPy."""
