"""The plugins that ship with constrainkf. They use its public names only."""
