"""The columns of detections, estimates, fused and rejected rows, and helpers on Arrow columns."""
