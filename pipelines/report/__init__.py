"""The HTML report of a finished job."""
