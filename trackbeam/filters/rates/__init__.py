"""Range rates, before they reach the filter."""
