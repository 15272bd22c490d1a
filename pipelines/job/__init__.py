"""From YAML text to a checked job, and from that to a lazy result and its output."""
