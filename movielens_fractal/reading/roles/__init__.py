"""Which column holds the user, the item, the rating and the time. Start at `decide.py`."""
