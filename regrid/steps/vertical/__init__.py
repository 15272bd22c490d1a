"""What the steps share that work along time or depth, on traces and on gathers."""
