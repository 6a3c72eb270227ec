"""Array types, axes, tiles, threads, limits and storage, which all other layers use."""
