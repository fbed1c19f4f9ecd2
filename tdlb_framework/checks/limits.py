"""Stated limits, and the refusal of work that cannot fit in memory."""

MAX_ORBITALS = 20_000
_ALWAYS_FITS = 64 * 2**20


def require_memory(needed: float, what: str, cure: str) -> None:
    """Raise MemoryError with the estimate unless `needed` bytes are available."""
    if needed < _ALWAYS_FITS:
        return
    import psutil

    available = psutil.virtual_memory().available
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 2**30:,.1f} GiB, and "
            f"{available / 2**30:,.1f} GiB is available; {cure}"
        )


def require_orbitals(size: int, leads: int = 2) -> None:
    """Refuse a junction too large to store and diagonalise as dense matrices."""
    needed = 16 * size**2 * (8 + 3 * leads)
    if size > MAX_ORBITALS:
        raise ValueError(
            f"the junction has {size:,} orbitals and the limit is {MAX_ORBITALS:,}: its dense "
            f"diagonalisation would need about {needed / 2**30:,.0f} GiB; use a smaller device"
        )
    require_memory(needed, f"a junction of {size:,} orbitals", "use a smaller device")
