"""The paper's experiments, their figures, and a computed verdict on each of its claims."""
