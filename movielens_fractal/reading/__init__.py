"""From a user's file or table to `Events`. Start at `read.py`.

`archives` finds and unpacks what a path means, `formats` makes a `Table` of it, `roles` decides
which column is the user, the item, the rating and the time, and `values` reads their cells.
A table of items or users goes the same way from `side_tables`, and ends in `joins`.
"""
