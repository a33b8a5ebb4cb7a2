"""What the library raises: errors, and warnings with their codes and words."""
