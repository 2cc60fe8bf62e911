"""This back end serves fields on a GPU, and whatever can't be lowered."""
