"""The method: from a source to a recipe, and from both to any part of the expansion."""
