"""What a re-checker is given, a page or a sheet, and the answers that come back."""
