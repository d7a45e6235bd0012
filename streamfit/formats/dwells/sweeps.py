"""What a reader says of a record that was taken in several stretches."""

from streamfit.formats.charsets import Warn

# Cut-off dwells raise the rates by about their share of all dwells. Less than this matters to no one.
_SMALLEST_BIAS = 0.01


def note_sweeps(sweeps: int, dwells: int, noun: str, warn: Warn) -> None:
    """`noun` is the format's own word for its sweeps."""
    if sweeps < 2:
        return
    warn(f"the file has {sweeps:,} {noun}, with a break between each and the next")
    # The second test is whether the bias exceeds a rate's standard error, about 1 / sqrt(dwells).
    if dwells and sweeps > _SMALLEST_BIAS * dwells and sweeps**2 > dwells:
        bias = f"about {sweeps / (dwells - sweeps):.0%}" if dwells > 2 * sweeps else "100% or more"
        warn(
            f"the {noun} average only {dwells / sweeps:.1f} dwells; if they end at set times, each cuts off "
            f"a dwell, which the fit does not allow for, and the rates come out too high by {bias}"
        )
