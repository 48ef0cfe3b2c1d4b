"""The checks that look at several keys at once, after each has been read by itself."""
