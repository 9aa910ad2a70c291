"""Tables and figures that compare run folders. Nothing here imports torch."""
