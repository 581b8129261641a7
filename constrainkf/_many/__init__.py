"""``filter_many``: many series through one call, compiled where that changes nothing."""
