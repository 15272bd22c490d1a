"""The work of each command. Their options are declared in ``cli.py``, so that help is quick."""
