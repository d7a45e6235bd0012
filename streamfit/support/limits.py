"""The sizes beyond which a model or an event is refused."""

# The kernels are compiled for a few fixed widths, and keep one matrix for each kind of visible jump.
MAX_PHASES = 32
MAX_LABELS = 16
MAX_BATCH = 256
# Counts are held in 32 bits.
MAX_COUNT = 1_000_000_000
# The most events that a stream holds back, unless `reorder_events` says otherwise; and the most that wait
# for a verdict on a jump.
MAX_HELD = 4_000_000
# The largest pool of servers.
MAX_SERVERS = 10_000
