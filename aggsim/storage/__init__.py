"""Results: in memory, and in HDF5 files that survive being killed."""
