"""From irregular or missing traces to a regular cube."""
