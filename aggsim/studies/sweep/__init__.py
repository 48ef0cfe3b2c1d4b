"""Many runs of one experiment, with some keys varied."""
