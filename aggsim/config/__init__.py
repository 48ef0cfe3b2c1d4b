"""Reading and checking an experiment, from what the user typed to a `Spec`."""
