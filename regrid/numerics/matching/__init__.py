"""Measuring and undoing the differences between two vintages of a survey."""
