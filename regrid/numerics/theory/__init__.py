"""The methods of Fomel's papers as he gives them, which ``regrid.theory`` makes public."""
