class OutOfMemoryError(MemoryError):
    pass


class MemoryPointer:
    """Memory goes back to CuPy's pool when the last reference to this is gone."""
