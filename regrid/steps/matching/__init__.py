"""What match and merge share: measuring overlaps, and undoing the differences that they show."""
