"""From a column's cells to ids, ratings and timestamps."""
