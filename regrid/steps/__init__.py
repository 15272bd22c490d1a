"""A module for each step, named as the step. The subfolders hold what several steps share."""
