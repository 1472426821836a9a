"""The kinds of result. Each is a tagged output of a pipeline, and a folder of OUT."""

KINDS = ESTIMATES, REJECTED = "estimates", "rejected"
FUSED = "fused"  # Only with --fuse-by.
