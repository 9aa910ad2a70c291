"""Per-client gradients, as norms, weighted sums and rows in bounded chunks. No wireless, no Lightning."""
