"""The only code that uses names which a library keeps private. Each file has a test that fails when they move."""
