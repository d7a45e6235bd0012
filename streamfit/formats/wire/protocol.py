"""The defaults and limits that the readers and the writer of wire lines have in common."""

# The stream of an event that names none.
DEFAULT_STREAM = "default"
# Room for a few thousand events in one JSON line, and little memory for each connection.
MAX_LINE_BYTES = 65_536
# Names become metric labels, log fields and store keys.
MAX_NAME_BYTES = 256
# An event needs two levels; the rest is room for keys that are ignored.
MAX_NESTING = 16
# A TCP sender that begins with this line is sent reports. Like the next, it is a comment to older daemons.
REPORT_REQUEST = b"#streamfit report"
# Begins a line that says how to read the lines after it.
DECLARATION = b"#streamfit read"
