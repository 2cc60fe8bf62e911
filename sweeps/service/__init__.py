"""Sweeps over HTTP: the server, its web page, and a client."""
