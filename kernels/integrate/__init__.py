"""Moving a system through time: methods, step control, events, delays and observers."""
