"""``filter_many`` and ``smooth``: their arguments, their engines and their result."""
