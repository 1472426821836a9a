"""The filters that the default is compared with, and the gate that all comparisons share."""
