"""Events in order of time, from files that are unsorted or several."""
