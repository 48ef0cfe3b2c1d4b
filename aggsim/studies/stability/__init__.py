"""The linear stability of the uniform state."""
