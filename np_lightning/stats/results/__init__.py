"""The objects that users get back, and what they can do with them."""
