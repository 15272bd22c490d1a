"""Code shared by the steps that work along time or depth, on traces and on gathers."""
