"""The target for NVIDIA's GPUs: one filter for each thread, and PTX straight to the driver."""
