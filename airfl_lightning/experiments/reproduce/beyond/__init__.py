"""Beyond the paper: whether the schemes differ in how fast they learn, and what more pilots remove."""
