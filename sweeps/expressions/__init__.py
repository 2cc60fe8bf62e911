"""The language of model equations. Text is parsed against a whitelist, and never run."""
