"""Tables with one row for each interval: counts, running totals and samples."""
