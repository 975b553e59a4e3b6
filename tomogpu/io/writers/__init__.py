"""Writing volumes, one module a format, each with the voxel size and a record of how the volume was made."""
