"""``fit``: the parameters of a model under which the measurements are most likely."""
