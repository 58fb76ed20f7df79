"""From a log to its outline, in `measuring/`, and from an outline to a log, in `inventing/`."""
