"""The sizes beyond which a model or an event is refused."""

# The kernels are compiled for a few fixed widths, and keep one matrix for each kind of visible jump.
MAX_PHASES = 32
MAX_LABELS = 16
MAX_BATCH = 256
# The work of a pass over counts grows with the square of the largest.
MAX_COUNT = 10_000
