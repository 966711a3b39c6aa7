"""Refuse a job that will not fit in memory, before it starts."""

import psutil


def available_memory() -> int:
    """Bytes that the machine can still give."""
    return psutil.virtual_memory().available


def in_words(size: float) -> str:
    """Bytes as GB or MB."""
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"


def require_memory(needed: int, cube_shape: tuple[int, ...]) -> None:
    """Raise a ValueError that says what to crop or bin, if `needed` bytes are not there."""
    available = available_memory()
    if needed <= available:
        return
    share = 0.8 * available / needed
    side = int((share * cube_shape[-2] * cube_shape[-1]) ** 0.5)
    frames = int(share * cube_shape[-3])
    cures = [
        "crop the frames" + (f" to about {side} by {side} pixels" if side >= 16 else ""),
        "bin them in time" + (f" to about {frames} frames" if frames >= 4 else ""),
    ]
    if len(cube_shape) == 4 and cube_shape[0] > 1:
        cures.append("keep fewer channels")
    raise ValueError(
        f"cube of shape {cube_shape} needs about {in_words(needed)} of memory, but only "
        f"{in_words(available)} is available; {', or '.join(cures)}"
    )
