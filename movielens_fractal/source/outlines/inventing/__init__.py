"""From an outline to a log of invented people.

Users and items each get a slot for every pair, with a time in their life and mostly their own
taste. Both sides are put in line by taste and time, and matched. Whole sessions are then poured
into the days and the hours. All draws are the project's own hashes, floats are only added,
multiplied and divided, and sorted numbers tie only where they are the same. So every machine
invents the same log.
"""
