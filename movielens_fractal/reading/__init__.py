"""From a user's file or table to `Events`. Start at `read.py`.

`files` finds and unpacks what a path means. A module for each format makes a `Table` of it.
`columns` decides which column has which role, and `values` and `times` read their cells.
"""
