"""Which labels to re-check."""
