"""What every layer uses: errors, array types, compiling, argument checks, durations and limits."""
