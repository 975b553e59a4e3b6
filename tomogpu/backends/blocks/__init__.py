"""Arrays that lie in blocks, on a disk or on the workers of a cluster, and the backend that works on them."""
