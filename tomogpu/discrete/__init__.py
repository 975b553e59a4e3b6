"""Methods for objects of a few materials. They return a label for every voxel."""
