"""What everything else stands on. None of it is public."""
