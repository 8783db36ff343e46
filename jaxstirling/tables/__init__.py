"""Read tables of numbers as people and other programs write them.

`document.py` opens a file, and `reader.py` finds the `Table` in it. Nothing here knows what the
numbers mean.
"""
