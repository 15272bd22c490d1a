"""SEG-Y and Seismic Unix files.

Traces are read and written in blocks with NumPy. segyio, which the tests use as the reference,
reads headers one trace at a time, writes too slowly, and refuses files whose headers disagree.
"""
