"""From the lines that counters send to one whole count for each interval."""
