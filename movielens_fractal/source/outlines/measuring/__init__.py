"""From a source to its outline. Five rules hide each person:

1. A cell with under ten users is 0 or absent.
2. In a sum, nobody counts for more than twice the cell's third largest contributor.
3. Grids are fixed, and the narrowest is taken that hides under a tenth.
4. Figures have two significant digits. None is a minimum, a maximum or a quantile.
5. A source of under 100 users is refused.

`shares.py` has the first four, and each sum over users goes through it.
"""
