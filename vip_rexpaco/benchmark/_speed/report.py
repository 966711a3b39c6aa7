"""The measurements, as text."""

from astropy.table import Table


def report(table: Table) -> str:
    """The table of `run_speed` and its metadata, as text."""
    meta = table.meta
    lines = [
        *table.pformat(max_lines=-1, max_width=-1),
        "",
        f"Speckles are simulated. The disk is {meta['disk']!r}, at a contrast of "
        f"{meta['contrast']:g}.",
        f"Hardware: {meta['hardware']}",
        f"Matrix multiplication in float32: {meta['gflops']:.0f} GFLOP/s",
        f"Memory bandwidth: {meta['bandwidth']:.1f} GB/s",
        "",
        f"rexpaco takes {meta['ratio_to_pca']:.2f} times as long as PCA.",
    ]
    if "ratio_to_ipca" in meta:
        lines.append(f"rexpaco takes {meta['ratio_to_ipca']:.2f} times as long as iterative PCA.")
    arithmetic, memory = meta["arithmetic_share"], meta["memory_share"]
    lines.append(
        f"The hot loop does {meta['loop_operations'] / 1e6:.0f} million operations on at least "
        f"{meta['loop_bytes'] / 1e6:.1f} MB in {1e3 * meta['loop_seconds']:.2f} ms.\n"
        f"It reaches {arithmetic:.0%} of the arithmetic limit and {memory:.0%} of the memory "
        f"limit, so {'arithmetic' if arithmetic >= memory else 'memory'} is the nearer bound."
    )
    if "thread_speed_up" in meta:
        lines.append(
            f"Two threads are {meta['thread_speed_up']:.2f} times as fast as one; their frames "
            f"differ by {meta['thread_difference']:.3%}"
        )
    for axis, power in meta.get("growth", {}).items():
        lines.append(f"Time grows as the number of {axis} to the power {power:.2f}.")
    return "\n".join(lines)
