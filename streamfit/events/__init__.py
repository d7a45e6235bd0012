"""Events as values: times as they arrived, ordered records of gaps, and operations on them."""
