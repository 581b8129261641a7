"""The plugin system: what plugins offer, and how they are found and called."""
