"""What clients do to their updates before they send them, and how the server undoes it. No Lightning."""
