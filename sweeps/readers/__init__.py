"""Reads the files that people have. Tables need pandas, so their readers are imported late."""
