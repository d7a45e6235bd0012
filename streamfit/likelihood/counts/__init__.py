"""The likelihood of counts in intervals."""
