"""Limits that keep a damaged capture from filling memory."""

# No packet comes near this size, so a longer record is damage.
MAX_RECORD_BYTES = 1 << 24
# As many as the 16-bit interface number of an old packet block can name.
MAX_INTERFACES = 1 << 16
