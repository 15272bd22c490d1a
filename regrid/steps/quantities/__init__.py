"""How the steps treat classes, angles and properties.

A step interpolates every variable as if it were an amplitude. Then ``bounds`` holds a property to
the range of its neighbours, and gives classes the value of the nearest one or of the majority. An
angle passes through a step as a unit vector, whose two parts are properties.
"""
