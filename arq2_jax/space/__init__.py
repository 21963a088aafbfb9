"""Converting the user's variables to flat rows and back. No other package converts a point."""
