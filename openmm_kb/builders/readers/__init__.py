"""Readers of other programs' files. `builders.files` chooses among them."""
