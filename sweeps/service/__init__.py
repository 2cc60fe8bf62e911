"""Serves sweeps over HTTP, with a web page and a client."""
