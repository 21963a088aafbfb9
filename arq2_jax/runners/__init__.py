"""The loops that drive a method, and their placement on cores and devices. Internal."""
