"""Pictures of results: choosing what to show, and drawing it."""
