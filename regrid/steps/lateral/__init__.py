"""What the steps share that put a cube on other positions: regrid, merge, extract and respace."""
