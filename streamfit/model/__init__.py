"""Models as values: kinds, families of free rates, schemes and documents."""
