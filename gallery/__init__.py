"""The papers' figures, redrawn with the library's public functions. Run ``python -m gallery``.

Each module's ``draw`` returns a figure, and the numbers that go with it.
"""
